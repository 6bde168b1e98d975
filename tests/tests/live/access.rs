//! Nobody gets stamps that are not theirs, or more than their share.

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, IoSlice, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use nix::sys::socket::{ControlMessage, MsgFlags, sendmsg};
use quicstamp_client::control::{self, Connection, Registration, Reply, Request};
use quicstamp_client::{Error, Source};
use quicstamp_testbed::Process;
use quicstamp_tests::traffic::Traffic;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{NOBODY, PATIENCE, Rig, as_user, built, eventually};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use rustix::process::Signal;
use socket2::{Domain, SockRef, Socket, Type};

/// 1.05 MiB
const RINGS: Registration = Registration { connection_id_len: 8, rings: 4, depth: 8192 };

/// A grant that was asked for without the library, which would keep the socket open.
#[derive(Debug)]
struct Grant {
    _connection: Connection,
    rings: OwnedFd,
    len: usize,
}

impl Grant {
    fn ask(
        rig: &Rig,
        uid: u32,
        socket: impl AsFd + Sync,
        rings: Registration,
    ) -> Result<Self, String> {
        let connection = as_user(uid, || Connection::open(&rig.socket()).unwrap());
        match connection
            .ask::<()>(Request::Register(rings), Some(socket.as_fd()))
            .map_err(|error| error.to_string())?
        {
            (Reply::Granted { bytes, .. }, Some(rings)) => {
                Ok(Self { _connection: connection, rings, len: bytes as usize })
            }
            other => panic!("{other:?}"),
        }
    }

    fn contents(&self) -> Vec<u8> {
        // SAFETY: the mapping is new and as long as the map. No packet arrives during the copy.
        unsafe {
            let start = mmap(
                std::ptr::null_mut(),
                self.len,
                ProtFlags::READ,
                MapFlags::SHARED,
                &self.rings,
                0,
            )
            .unwrap();
            let contents = std::slice::from_raw_parts(start.cast(), self.len).to_vec();
            rustix::mm::munmap(start, self.len).unwrap();
            contents
        }
    }

    /// Whether a packet that reaches `socket` shows in these rings.
    fn sees(&self, rig: &Rig, socket: &UdpSocket) -> bool {
        let before = self.contents();
        sender(rig)
            .send_to(&packet(1, 100), (rig.server.v4, socket.local_addr().unwrap().port()))
            .unwrap();
        socket.recv(&mut [0; 100]).unwrap();
        self.contents() != before
    }
}

fn bind(rig: &Rig, port: u16) -> UdpSocket {
    let mut socket = None;
    // A child that another test is starting may hold the port's last socket for a moment.
    eventually("the port is free", || {
        socket = rig.server.namespace.enter(|| Ok(UdpSocket::bind(("0.0.0.0", port))?)).ok();
        socket.is_some()
    });
    socket.unwrap()
}

fn limited(limits: &str) -> Rig {
    let mut rig = Rig::without_daemon();
    rig.start_with(&format!("[limits]\n{limits}"));
    rig
}

/// A connection with the daemon's first line.
fn connect(rig: &Rig, uid: u32) -> (UnixStream, String) {
    let stream = as_user(uid, || UnixStream::connect(rig.socket()).unwrap());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let greeting = line(&stream);
    (stream, greeting)
}

fn line(stream: &UnixStream) -> String {
    BufReader::with_capacity(1, stream).lines().next().unwrap().unwrap()
}

#[test]
fn a_socket_from_another_namespace_is_refused() {
    let rig = Rig::with_daemon();
    let foreign = Rig::bind(&rig.client, ([0, 0, 0, 0], PORT));
    let from_there =
        rig.client.namespace.enter(|| Ok(Grant::ask(&rig, NOBODY, &foreign, RINGS))).unwrap();
    assert!(from_there.unwrap_err().contains("another network namespace"));
}

#[test]
fn whoever_closes_their_socket_cannot_read_the_next_owner() {
    let rig = Rig::with_daemon();
    for (next_uid, registers) in [(NOBODY, true), (1, true), (1, false)] {
        let socket = bind(&rig, PORT);
        let spy = Grant::ask(&rig, NOBODY, &socket, RINGS).unwrap();
        assert!(spy.sees(&rig, &socket));
        drop(socket);

        let next = bind(&rig, PORT);
        let own = registers.then(|| Grant::ask(&rig, next_uid, &next, RINGS).unwrap());
        eventually("the grant is revoked", || registers || rig.status().listeners.is_empty());
        assert!(!spy.sees(&rig, &next) && own.is_none_or(|own| own.sees(&rig, &next)));
    }
}

#[test]
fn nor_can_whoever_gives_up_their_port_by_disconnecting() {
    let rig = Rig::with_daemon();
    let socket = bind(&rig, 0);
    let port = socket.local_addr().unwrap().port();
    let spy = Grant::ask(&rig, NOBODY, &socket, RINGS).unwrap();
    rustix::net::connect_unspec(&socket).unwrap();
    let next = bind(&rig, port);
    eventually("the grant is revoked", || rig.status().listeners.is_empty());
    assert!(!spy.sees(&rig, &next));
}

#[test]
fn nor_can_whoever_closed_it_while_the_daemon_was_dead() {
    let mut rig = Rig::with_bpffs();
    let pin_dir = rig.pin_dir();
    rig.start_daemon(&["--pin-dir", pin_dir.to_str().unwrap()]);
    let socket = bind(&rig, PORT);
    let spy = Grant::ask(&rig, NOBODY, &socket, RINGS).unwrap();
    rig.stop_daemon(Signal::KILL);
    drop(socket);
    let next = bind(&rig, PORT);
    rig.start_daemon(&["--pin-dir", pin_dir.to_str().unwrap()]);
    assert!(!spy.sees(&rig, &next));
}

#[test]
fn a_socket_on_another_device_or_of_another_user_gets_nothing() {
    let mut rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip link add other type veth");
    rig.start_daemon(&["--no-pin", "--interface", "other"]);
    let on_device = |device: &str| {
        let socket = rig
            .server
            .namespace
            .enter(|| Ok(Socket::new(Domain::IPV4, Type::DGRAM, None)?))
            .unwrap();
        SockRef::from(&socket).bind_device(Some(device.as_bytes())).unwrap();
        socket.bind(&SocketAddr::from(([0, 0, 0, 0], PORT)).into()).unwrap();
        UdpSocket::from(socket)
    };
    let (owner, other) = (on_device("veth0"), on_device("other"));
    assert!(
        Grant::ask(&rig, NOBODY, on_device("lo"), RINGS)
            .unwrap_err()
            .contains("the program is not on")
    );
    let spy = Grant::ask(&rig, NOBODY, &other, RINGS).unwrap();
    assert!(!spy.sees(&rig, &owner));
    drop(spy);
    eventually("the grant has ended", || rig.status().listeners.is_empty());

    assert!(Grant::ask(&rig, 1, &owner, RINGS).is_ok_and(|own| {
        assert!(Grant::ask(&rig, NOBODY, &other, RINGS).unwrap_err().contains("for another user"));
        own.sees(&rig, &owner)
    }));
}

#[test]
fn limits_on_listeners() {
    let rig = limited("listeners = 3\nlisteners-per-user = 2");
    let sockets = [(); 4].map(|()| bind(&rig, 0));
    let ask = |uid, socket: usize| Grant::ask(&rig, uid, &sockets[socket], RINGS);
    let held = [ask(1, 0).unwrap(), ask(1, 1).unwrap()];
    assert!(ask(1, 2).unwrap_err().contains("`listeners-per-user` = 2"));
    let _third = ask(2, 2).unwrap();
    assert!(ask(3, 3).unwrap_err().contains("`listeners` = 3"));
    drop(held);
    eventually("there is room again", || ask(3, 3).is_ok());
}

#[test]
fn limits_on_memory_count_rings_that_a_client_keeps_after_its_grant() {
    let rig = limited("memory-mib = 3\nmemory-mib-per-user = 2");
    let sockets = [(); 3].map(|()| bind(&rig, 0));
    let ask = |uid, socket: usize| Grant::ask(&rig, uid, &sockets[socket], RINGS);
    let huge = Registration { rings: 16_384, depth: 1 << 20, ..RINGS };
    assert!(
        Grant::ask(&rig, 1, &sockets[0], huge).unwrap_err().contains("`memory-mib-per-user` = 2")
    );
    assert!(
        Grant::ask(&rig, 1, &sockets[0], Registration { rings: u32::MAX, ..huge })
            .unwrap_err()
            .contains("invalid")
    );

    let Grant { _connection: connection, rings: kept, .. } = ask(1, 0).unwrap();
    drop(connection);
    eventually("the grant has ended", || rig.status().listeners.is_empty());
    assert!(ask(1, 0).unwrap_err().contains("`memory-mib-per-user` = 2"));
    let _other = ask(2, 1).unwrap();
    assert!(ask(3, 2).unwrap_err().contains("`memory-mib` = 3"));
    drop(kept);
    eventually("there is room again", || ask(1, 0).is_ok());
}

#[test]
fn limits_on_idle_connections() {
    let rig =
        limited("idle-connections = 3\nidle-connections-per-user = 2\nidle-timeout-ms = 60000");
    let idle = [1, 1].map(|uid| connect(&rig, uid));
    assert!(connect(&rig, 1).1.contains("`idle-connections-per-user` = 2"));
    assert!(
        Receiver::new(&rig, PORT).listener.daemon_error().is_none(),
        "another user is not held up"
    );
    let third = connect(&rig, 2);
    assert!(
        idle.iter()
            .chain([&third])
            .all(|(_, greeting)| greeting == r#"{"type":"hello","version":1}"#)
    );
    assert!(connect(&rig, 3).1.contains("`idle-connections` = 3"));
}

#[test]
fn slow_and_garbled_clients_are_refused_and_disturb_nobody() {
    let rig = limited("idle-timeout-ms = 500\nmessage-bytes = 300");
    let traffic = Traffic::start(&rig);
    let nested = format!("{}\n", "[".repeat(250));
    for (request, refusal) in [
        (&b""[..], "`idle-timeout-ms` = 500"),
        (br#"{"version":1,"#, "`idle-timeout-ms` = 500"),
        (&[b'x'; 301], "longer than 300 bytes"),
        (b"\xff\x00\n", "malformed"),
        (nested.as_bytes(), "malformed"),
        (b"{\"version\":1,\"type\":\"shutdown\"}\n", "unknown variant `shutdown`"),
        (b"{\"version\":1,\"type\":\"register\",\"rings\":-1}\n", "malformed"),
        (b"{\"version\":2,\"type\":7}\n", "has version 2, and this daemon 1"),
    ] {
        let (mut stream, _) = connect(&rig, NOBODY);
        stream.write_all(request).unwrap();
        assert_eq!(rig.status().listeners.len(), 1);
        let reply = line(&stream);
        assert!(reply.starts_with(r#"{"type":"refused""#) && reply.contains(refusal), "{reply}");
    }
    let (mut stream, _) = connect(&rig, NOBODY);
    stream
        .write_all(b"{\"version\":1,\"type\":\"status\",\"from\":\"a later release\"}\n")
        .unwrap();
    assert!(line(&stream).starts_with(r#"{"type":"status""#));
    traffic.expect(Source::Xdp);
    traffic.finish();
}

#[test]
fn stray_descriptors_are_closed() {
    let rig = Rig::with_daemon();
    let register = r#"{"version":1,"type":"register","connection_id_len":8,"rings":4,"depth":256}"#;
    for request in [register, r#"{"version":1,"type":"status"}"#, "garbage"] {
        let ((stream, _), socket, (reader, writer)) =
            (connect(&rig, NOBODY), bind(&rig, 0), std::io::pipe().unwrap());
        let descriptors = [vec![socket.as_raw_fd()], vec![writer.as_raw_fd(); 100]].concat();
        for part in [request, "\n"] {
            let rights = [ControlMessage::ScmRights(&descriptors)];
            sendmsg::<()>(
                stream.as_raw_fd(),
                &[IoSlice::new(part.as_bytes())],
                &rights,
                MsgFlags::empty(),
                None,
            )
            .unwrap();
        }
        assert_eq!(line(&stream).contains("granted"), request == register);
        drop(writer);
        rustix::io::ioctl_fionbio(&reader, true).unwrap();
        let mut reader = File::from(OwnedFd::from(reader));
        eventually("the pipe has no writer left", || reader.read(&mut [0]).is_ok());
    }
}

#[test]
fn a_descriptor_that_lingers_when_it_is_closed_holds_up_nobody() {
    let rig = limited("idle-connections-per-user = 1");
    let tcp = rig.server.namespace.enter(|| Ok(TcpListener::bind("127.0.0.1:0")?)).unwrap();
    let address = tcp.local_addr().unwrap();
    // The first connection is read, and the second is refused unread.
    rig.signal_daemon(Signal::STOP);
    let _streams = [(); 2].map(|()| {
        let mut lingering =
            rig.server.namespace.enter(|| Ok(TcpStream::connect(address)?)).unwrap();
        lingering.set_nonblocking(true).unwrap();
        while lingering.write(&[0; 1 << 16]).is_ok() {}
        SockRef::from(&lingering).set_linger(Some(PATIENCE)).unwrap();
        let stream = as_user(NOBODY, || UnixStream::connect(rig.socket()).unwrap());
        control::send(&stream, b"{}\n", Some(lingering.as_fd())).unwrap();
        stream
    });
    rig.signal_daemon(Signal::CONT);
    for port in PORT..PORT + 5 {
        assert!(Receiver::new(&rig, port).listener.daemon_error().is_none());
    }
}

/// Starts a process of the user 65534 that listens at `path`, and never answers.
fn listen_as_another_user(rig: &Rig, path: &Path) -> Process {
    let listen = "import socket, sys, time; s = socket.socket(socket.AF_UNIX); s.bind(sys.argv[1]); s.listen(); time.sleep(60)";
    let mut command = Command::new("setpriv");
    command.args(["--reuid=65534", "--pdeathsig=keep", "/usr/bin/python3", "-c", listen]).arg(path);
    let process = rig.server.namespace.spawn(&mut command).unwrap();
    eventually("it listens", || UnixStream::connect(path).is_ok());
    process
}

#[test]
fn the_library_gives_its_socket_to_no_impostor() {
    let rig = Rig::without_daemon();
    fs::set_permissions(rig.path(""), Permissions::from_mode(0o1777)).unwrap();
    let _impostor = listen_as_another_user(&rig, &rig.socket());
    assert!(matches!(
        *Receiver::new(&rig, PORT).listener.daemon_error().unwrap(),
        Error::Untrusted(_)
    ));
}

#[test]
fn a_path_counts_only_if_no_other_user_can_have_made_any_part_of_it() {
    // Root runs the script in the rig's directory. Then the user 65534 listens at `to/own/socket`.
    let cases = [
        ("mkdir -p to/own", true),
        ("chmod 1777 .; mkdir -p to/own", true),
        ("mkdir -p real/own; ln -s real to", true),
        ("mkdir -m 1777 to; mkdir to/own", false),
        ("mkdir -m 777 to; mkdir to/own", false),
        ("mkdir -m 775 to; mkdir to/own", false),
        ("mkdir -p to/own; chown 65534 to", false),
        ("chmod 1777 .; mkdir -p real/own; ln -s real to; chown -h 65534 to", false),
        ("mkdir -m 777 open; mkdir -p real/own; ln -s ../real open/hop; ln -s open/hop to", false),
    ];
    for (script, is_trusted) in cases {
        let rig = Rig::without_daemon();
        let mut layout = Command::new("sh");
        layout.args(["-ec", &format!("umask 022; {script}; chown 65534 to/own")]);
        Rig::run(&rig.server, layout.current_dir(rig.path(""))).unwrap();
        let path = rig.path("to/own/socket");
        let _peer = listen_as_another_user(&rig, &path);

        // A peer that is trusted is waited for, and this one never greets.
        let receiver = Receiver::on(bind(&rig, PORT), rig.options().daemon(&path));
        let error = receiver.listener.daemon_error().unwrap();
        assert_eq!(!matches!(*error, Error::Untrusted(_)), is_trusted, "{script}: {error}");
    }
}

#[test]
fn a_server_that_has_dropped_root_keeps_its_rings_through_a_restart() {
    let mut rig = Rig::with_bpffs();
    rig.start_pinned(&[]);
    let socket = bind(&rig, PORT);
    let as_root = Grant::ask(&rig, 0, &socket, RINGS).unwrap();
    rig.stop_daemon(Signal::USR2);
    rig.start_pinned(&[]);
    let as_nobody = Grant::ask(&rig, NOBODY, &socket, RINGS).unwrap();
    assert!(as_nobody.sees(&rig, &socket));
    assert!(as_root.contents() == as_nobody.contents(), "the rings are new ones");
}

#[test]
fn the_daemon_runs_as_its_own_user_with_three_capabilities() {
    const USER: &str = "4242";
    const CAPABILITIES: &str = "-all,+bpf,+net_admin,+perfmon";
    let mut rig = Rig::with_bpffs();
    let (binary, pin_dir) = (rig.path("quicstamp"), rig.pin_dir());
    Rig::run(&rig.server, Command::new("install").args([&built("quicstamp"), &binary])).unwrap();
    fs::create_dir(&pin_dir).unwrap();
    Rig::run(&rig.server, Command::new("chown").arg(USER).args([&rig.path(""), &pin_dir])).unwrap();

    // Where anyone could listen, the library knows the daemon by its capabilities.
    fs::set_permissions(rig.path(""), Permissions::from_mode(0o1777)).unwrap();

    let traffic = Traffic::start(&rig);
    rig.merge_at_server(Some(Default::default())).unwrap();
    let runs = ["native", "trace"].map(|mode| [(mode, Signal::KILL), (mode, Signal::TERM)]);
    for (mode, signal) in runs.concat() {
        let mut command = Command::new("setpriv");
        command.args([
            "--reuid",
            USER,
            "--regid",
            USER,
            "--clear-groups",
            "--no-new-privs",
            "--pdeathsig",
            "keep",
        ]);
        command.args(
            ["--bounding-set", "--inh-caps", "--ambient-caps"]
                .map(|set| [set, CAPABILITIES])
                .concat(),
        );
        command
            .arg(&binary)
            .args(["daemon", "--interface", "veth0", "--mode", mode, "--pin-dir"])
            .arg(&pin_dir);
        let daemon = Rig::launch(
            &rig.server,
            command.env("QUICSTAMP_SOCKET", rig.socket()).env("RUST_LOG", "error"),
            &rig.socket(),
        );
        let status = fs::read_to_string(format!("/proc/{}/status", daemon.0.id())).unwrap();
        assert!(
            status.contains("Uid:\t4242\t4242") && status.contains("CapEff:\t000000c000001000"),
            "{status}"
        );
        rig.daemon = Some(daemon);

        traffic.expect(Source::Xdp);
        eventually("the client has its grant", || {
            rig.status().listeners.iter().any(|listener| listener.sockets == 1)
        });
        rig.stop_daemon(signal);
        assert_eq!(
            rig.attached_program("veth0").is_some(),
            (mode, signal) == ("native", Signal::KILL)
        );
        assert_eq!(pin_dir.read_dir().is_ok_and(|pins| pins.count() > 0), signal == Signal::KILL);
    }
    traffic.finish();
}
