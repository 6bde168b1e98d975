//! Each mistake gets one message with its cure, and leaves the host as it was.

use std::fs::{self, File};
use std::net::{TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::process::Command;

use quicstamp_client::control::{Connection, Registration, Request};
use quicstamp_client::{Error, Listener};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, bpf, built};

/// Runs a command that must fail with one line that has all of `words`, and change nothing.
#[track_caller]
pub(crate) fn refused(rig: &Rig, command: &mut Command, words: &[&str]) {
    let host = || {
        let files: Vec<_> =
            fs::read_dir(rig.path("")).unwrap().map(|entry| entry.unwrap().path()).collect();
        (files, rig.attached_program("veth0"), rig.attached_program("lo"))
    };
    let before = host();
    let error = Rig::run(&rig.server, command).unwrap_err();
    assert!(error.lines().count() == 1 && words.iter().all(|word| error.contains(word)), "{error}");
    assert_eq!(host(), before);
}

fn daemon(rig: &Rig, args: &[&str]) -> Command {
    rig.quicstamp(&[&["daemon", "--no-pin", "--interface"], args].concat())
}

#[test]
fn an_unknown_interface() {
    let rig = Rig::without_daemon();
    refused(&rig, &mut daemon(&rig, &["veth0", "eth9"]), &["no interface \"eth9\"", "lo, veth0"]);
    refused(&rig, &mut rig.quicstamp(&["daemon"]), &["--interface"]);
}

#[test]
fn a_missing_capability() {
    let rig = Rig::without_daemon();
    for (dropped, name) in [
        ("-bpf,-sys_admin", "CAP_BPF"),
        ("-net_admin", "CAP_NET_ADMIN"),
        ("-perfmon,-sys_admin", "CAP_PERFMON"),
    ] {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set", dropped]).arg(built("quicstamp"));
        command.args(["daemon", "--interface", "veth0", "--no-pin", "--socket"]).arg(rig.socket());
        refused(&rig, &mut command, &[&format!("lacks {name};"), "as root"]);
    }
}

#[test]
fn another_xdp_program() {
    let rig = Rig::without_daemon();
    let _link = bpf::attach_passer(&rig.server, "veth0");
    let id = format!("(id {})", rig.attached_program("veth0").unwrap());
    Rig::sh(&rig.server, "ip link add first index 2000 type veth peer name last index 2001");
    let _last = bpf::attach_passer(&rig.server, "last");
    for mode in ["native", "generic"] {
        refused(
            &rig,
            &mut daemon(&rig, &["veth0", "--mode", mode]),
            &["\"passer\"", &id, "--mode trace"],
        );
        let mut both = daemon(&rig, &["first", "last", "--mode", mode]);
        refused(&rig, both.env("RUST_LOG", "info,netlink=error"), &["last already has"]);
    }
}

#[test]
fn a_driver_without_native_xdp() {
    let mut rig = Rig::without_daemon();
    let mut command = daemon(&rig, &["veth0", "lo", "--socket"]);
    // Nothing is attached to veth0 first, or the log would have a line for it.
    command.env("RUST_LOG", "info,netlink=error");
    refused(
        &rig,
        command.arg(rig.path("new/directory/control.sock")),
        &["lo has no native XDP", "tracepoint would see none", "stamps from their sockets"],
    );

    rig.start_daemon(&["--interface", "lo", "--no-pin", "--mode", "generic"]);
    let local = Rig::bind(&rig.server, ([127, 0, 0, 1], 0));
    let source = Receiver::new(&rig, PORT).bounce(&local, ([127, 0, 0, 1], PORT), &packet(1, 100));
    assert_eq!(source, Some(quicstamp_client::Source::Xdp));
}

#[test]
fn a_stale_socket_file() {
    let mut rig = Rig::without_daemon();
    refused(
        &rig,
        &mut rig.quicstamp(&["status"]),
        &["no daemon listens", "start `quicstamp daemon`"],
    );
    drop(UnixListener::bind(rig.socket()).unwrap());
    refused(&rig, &mut rig.quicstamp(&["status"]), &["stale socket", "start `quicstamp daemon`"]);
    refused(&rig, &mut daemon(&rig, &["eth9"]), &["no interface"]);

    rig.start_daemon(&["--no-pin"]);
    refused(&rig, &mut daemon(&rig, &["veth0"]), &["already listens", "another --socket"]);
    refused(
        &rig,
        &mut daemon(&rig, &["veth0", "--socket", "@other"]),
        &["quicstamp's program", "stop its daemon"],
    );
    assert!(
        Receiver::new(&rig, PORT)
            .bounce(&sender(&rig), (rig.server.v4, PORT), &packet(1, 100))
            .is_some()
    );
}

#[test]
fn a_file_in_the_sockets_place() {
    let rig = Rig::without_daemon();
    fs::write(rig.socket(), "precious").unwrap();
    refused(&rig, &mut daemon(&rig, &["veth0"]), &["is no socket", "remove it"]);
    assert_eq!(fs::read_to_string(rig.socket()).unwrap(), "precious");
}

#[test]
fn a_descriptor_that_is_no_udp_socket() {
    let rig = Rig::with_daemon();
    let ask = |descriptor: Option<&OwnedFd>| {
        let request =
            Request::Register(Registration { connection_id_len: 8, rings: 4, depth: 256 });
        let reply = Connection::open(&rig.socket())
            .unwrap()
            .ask::<()>(request, descriptor.map(AsFd::as_fd));
        reply.unwrap_err().to_string()
    };
    let tcp = rig.server.namespace.enter(|| Ok(TcpListener::bind("127.0.0.1:0")?)).unwrap();
    for descriptor in [
        tcp.into(),
        File::open("/dev/null").unwrap().into(),
        UnixDatagram::unbound().unwrap().into(),
    ] {
        assert!(ask(Some(&descriptor)).contains("no UDP socket; pass the socket"));
        assert!(matches!(Listener::register(&descriptor, &rig.options()), Err(Error::NotUdp)));
    }
    assert!(ask(None).contains("no UDP socket"));

    let unbound = rig
        .server
        .namespace
        .enter(|| Ok(socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?));
    assert!(ask(Some(&UdpSocket::from(unbound.unwrap()).into())).contains("bind it"));
    assert!(rig.status().listeners.is_empty());
}

#[test]
fn serve_with_a_taken_port_or_a_bad_certificate() {
    let rig = Rig::without_daemon();
    let _taken = Rig::bind(&rig.server, (rig.server.v4, PORT));
    refused(
        &rig,
        &mut rig.quicstamp(&["serve", "--listen", "0.0.0.0:4433"]),
        &["0.0.0.0:4433", "in use"],
    );
    let args = ["serve", "--listen", "0.0.0.0:1", "--cert", "/dev/null", "--key", "/dev/null"];
    refused(&rig, &mut rig.quicstamp(&args), &["no certificate", "PEM"]);
}
