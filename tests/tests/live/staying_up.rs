//! Whatever happens under live QUIC traffic: no connection breaks, no stamp is wrong, and XDP
//! stamps come back.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use quicstamp_client::Source;
use quicstamp_tests::traffic::Traffic;
use quicstamp_tests::udp::{PORT, Receiver};
use quicstamp_tests::{Rig, eventually};
use rustix::process::Signal;

use crate::bad_input::refused;

#[test]
fn stamping_outlives_a_kill_and_a_restart_and_is_never_detached() {
    let mut rig = Rig::with_bpffs();
    rig.start_pinned(&[]);
    let traffic = Traffic::start(&rig);
    for signal in [Signal::KILL, Signal::USR2, Signal::KILL] {
        let program = rig.attached_program("veth0");
        rig.stop_daemon(signal);
        traffic.expect(Source::Xdp);
        assert_eq!(rig.attached_program("veth0"), program);

        let link = rig.pinned_link();
        rig.start_pinned(&[]);
        assert!(
            rig.attached_program("veth0") > program && rig.pinned_link() == link,
            "the same link, a new program"
        );
        traffic.expect(Source::Xdp);
        eventually("the client has claimed its rings", || {
            rig.status().listeners.iter().any(|listener| listener.sockets == 1)
        });
    }
    let report = traffic.finish();
    assert_eq!(
        report.from_source(Source::Xdp),
        report.stamped.len(),
        "not one packet has missed its stamp"
    );
}

#[test]
fn without_a_bpffs_the_daemon_warns_and_a_kill_detaches() {
    let mut rig = Rig::without_daemon();
    let mut command = rig.quicstamp(&["daemon", "--mode=native", "-i", "veth0", "--pin-dir"]);
    let mut daemon =
        Rig::launch(&rig.server, command.arg(rig.pin_dir()).stderr(Stdio::piped()), &rig.socket());
    let warning = BufReader::new(daemon.0.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(warning.contains("running unpinned") && warning.contains("mount -t bpf"), "{warning}");
    assert!(!rig.pin_dir().exists() && rig.status().pin_dir.is_none());

    let traffic = Traffic::start(&rig);
    drop(daemon);
    traffic.expect(Source::Socket);
    rig.start_pinned(&[]);
    traffic.expect(Source::Xdp);
    traffic.finish();
}

#[test]
fn a_plain_stop_and_detach_after_a_crash_leave_nothing() {
    let mut rig = Rig::with_bpffs();
    let mut detach = rig.quicstamp(&["detach", "--pin-dir"]);
    detach.arg(rig.pin_dir());
    let traffic = Traffic::start(&rig);
    for signal in [Signal::TERM, Signal::KILL] {
        rig.start_pinned(&[]);
        traffic.expect(Source::Xdp);
        refused(&rig, &mut detach, &["a running daemon holds", "stop it"]);
        rig.stop_daemon(signal);
        let said = Rig::run(&rig.server, &mut detach).unwrap();
        assert!(
            said.starts_with(if signal == Signal::KILL {
                "Detached from veth0."
            } else {
                "Nothing was attached"
            }),
            "{said}"
        );
        assert_eq!(
            (rig.attached_program("veth0"), rig.pin_dir().exists(), rig.socket().exists()),
            (None, false, false)
        );
        traffic.expect(Source::Socket);
    }
    traffic.finish();
}

#[test]
fn a_daemon_that_hangs_holds_up_no_server_and_keeps_no_port() {
    let rig = Rig::with_daemon();
    let traffic = Traffic::start(&rig);
    rig.signal_daemon(Signal::STOP);
    traffic.expect(Source::Xdp);
    let late = Receiver::new(&rig, PORT + 1);
    assert!(late.listener.daemon_error().unwrap().to_string().contains("timed out"));
    drop(late);
    eventually("the port is free", || {
        rig.server.namespace.enter(|| Ok(std::net::UdpSocket::bind(("::", PORT + 1))?)).is_ok()
    });

    let late = Receiver::new(&rig, PORT + 1);
    rig.signal_daemon(Signal::CONT);
    eventually("it has registered", || late.listener.daemon_error().is_none());
    traffic.finish();
}

#[test]
fn an_interface_that_goes_down_is_renamed_and_changes_its_mtu() {
    let rig = Rig::with_daemon();
    let traffic = Traffic::start(&rig);
    let program = rig.attached_program("veth0");
    Rig::sh(&rig.server, "ip link set veth0 down");
    eventually("the daemon has noticed", || !rig.status().interfaces[0].up);
    Rig::sh(&rig.server, "ip link set veth0 name wan0");
    Rig::sh(&rig.server, "ip link set wan0 up");
    traffic.expect(Source::Xdp);
    eventually("it has the new name", || {
        rig.status().interfaces.iter().map(|one| (&*one.name, one.up)).eq([("wan0", true)])
    });

    for mtu in [1300, 9000] {
        Rig::sh(&rig.server, &format!("ip link set wan0 mtu {mtu}"));
        traffic.expect(Source::Xdp);
    }
    assert_eq!(rig.attached_program("wan0"), program);
    traffic.finish();
}

#[test]
fn an_interface_that_is_deleted_and_made_again() {
    let mut rig = Rig::with_bpffs();
    rig.start_pinned(&[]);
    let traffic = Traffic::start(&rig);
    for wait in [true, false] {
        Rig::sh(&rig.server, "ip link delete veth0");
        if wait {
            eventually("the daemon has noticed", || rig.status().interfaces[0].error.is_some());
        }
        rig.connect().unwrap();
        traffic.expect(Source::Xdp);
    }
    assert!(rig.pinned_link() > 0);
    traffic.finish();
}

#[test]
fn several_interfaces_and_a_device_on_top_of_them() {
    let mut rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip link add left type veth peer name right");
    Rig::sh(&rig.server, "ip link add top type bridge");
    Rig::sh(&rig.server, "ip link set left master top");
    refused(
        &rig,
        &mut rig.quicstamp(&["daemon", "--no-pin", "--interface", "top"]),
        &["top has no native XDP", "below it instead: left"],
    );

    rig.start_daemon(&["--no-pin", "--interface", "left", "right"]);
    let traffic = Traffic::start(&rig);
    Rig::sh(&rig.server, "ip link delete left");
    traffic.expect(Source::Xdp);
    let stamping = || {
        rig.status()
            .interfaces
            .into_iter()
            .map(|one| (one.name, one.counters.stamped > 0))
            .collect::<Vec<_>>()
    };
    eventually("both ends are gone", || {
        stamping()
            == [("veth0", true), ("left", false), ("right", false)]
                .map(|(name, on)| (name.into(), on))
    });
    traffic.finish();
}

#[test]
fn a_client_that_exits_or_crashes_frees_its_rings() {
    let mut rig = Rig::with_bpffs();
    rig.start_pinned(&[]);
    let traffic = Traffic::start(&rig);
    let alone = rig.status().ring_bytes;
    for daemon_is_away in [false, true] {
        let crashing = rig
            .server
            .namespace
            .spawn(rig.quicstamp(&["serve", "--listen", "[::]:1"]).stdout(Stdio::null()))
            .unwrap();
        let exiting = Receiver::new(&rig, 2);
        eventually("both have registered", || rig.status().listeners.len() == 3);
        if daemon_is_away {
            rig.stop_daemon(Signal::KILL);
        }
        drop((crashing, exiting));
        if daemon_is_away {
            thread::sleep(Duration::from_millis(100));
            rig.start_pinned(&[]);
        }
        eventually("their rings are freed", || {
            rig.status().listeners.len() == 1 && rig.status().ring_bytes == alone
        });
        assert_eq!(std::fs::read_dir(rig.pin_dir()).unwrap().count(), 3);
        traffic.expect(Source::Xdp);
    }
    traffic.finish();
}
