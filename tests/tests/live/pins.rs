//! What a daemon makes of the pins that it finds.

use std::fs;
use std::net::SocketAddr;
use std::process::Stdio;

use quicstamp_client::Source::Xdp;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, eventually};
use rustix::mount::{MountFlags, mount_remount};
use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use crate::bad_input::refused;

#[test]
fn rings_outlive_the_first_of_their_sockets_and_a_restart() {
    let mut rig = Rig::with_bpffs();
    rig.start_pinned(&[]);
    let address = SocketAddr::from((rig.server.v4, PORT));
    let [first, second] = [(); 2].map(|()| {
        let socket = rig
            .server
            .namespace
            .enter(|| Ok(Socket::new(Domain::IPV4, Type::DGRAM, None)?))
            .unwrap();
        socket.set_reuse_port(true).and_then(|()| socket.bind(&address.into())).unwrap();
        Receiver::on(socket.into(), &rig.options())
    });
    drop(first);
    eventually("the first has left", || rig.status().listeners[0].sockets == 1);
    let from = sender(&rig);
    for _ in 0..2 {
        let old = packet(1, 100);
        eventually("the port is the second's", || {
            Rig::sh(&rig.server, "ss --no-header --udp --all sport = :4433").lines().count() == 1
        });
        assert_eq!(second.bounce(&from, address, &old), Some(Xdp));
        rig.stop_daemon(Signal::USR2);
        rig.start_pinned(&[]);
        eventually("it has its grant again", || {
            assert_eq!(second.bounce(&from, address, &packet(1, 100)), Some(Xdp));
            rig.status().listeners.iter().any(|listener| listener.sockets == 1)
        });
        assert!(second.look_up(&old).is_some(), "they are the same rings");
    }
    rig.stop_daemon(Signal::TERM);
    assert!(!rig.pin_dir().exists());
}

#[test]
fn on_a_read_only_file_system_it_says_unpinned() {
    let mut rig = Rig::with_bpffs();
    fs::create_dir(rig.pin_dir()).unwrap();
    mount_remount(rig.path("bpf"), MountFlags::RDONLY | MountFlags::BIND, "").unwrap();
    let mut command = rig.quicstamp(&["daemon", "--mode=native", "-i", "veth0", "--pin-dir"]);
    command.arg(rig.pin_dir()).env("RUST_LOG", "info").stderr(Stdio::piped());
    rig.daemon = Some(Rig::launch(&rig.server, &mut command, &rig.socket()));
    assert_eq!(rig.status().pin_dir, None);
    let log = rig.daemon.as_mut().unwrap().0.stderr.take().unwrap();
    rig.stop_daemon(Signal::USR2);
    let log = std::io::read_to_string(log).unwrap();
    assert!(
        log.contains("running unpinned") && log.contains("Read-only") && !log.contains("leaving"),
        "{log}"
    );
}

#[test]
fn the_pins_of_another_namespace_are_refused_while_that_exists() {
    for (mode, is_first_release) in [("native", false), ("native", true), ("trace", false)] {
        let (mut rig, mut other) = (Rig::with_bpffs(), Rig::without_daemon());
        let pin_dir = rig.pin_dir().display().to_string();
        other.start_daemon(&["--mode", mode, "--pin-dir", &pin_dir]);
        other.stop_daemon(Signal::KILL);
        let pins =
            || Vec::from_iter(fs::read_dir(&pin_dir).unwrap().map(|pin| pin.unwrap().path()));
        if is_first_release {
            let owner = pins().into_iter().find(|pin| pin.to_string_lossy().contains("namespace-"));
            fs::remove_file(owner.unwrap()).unwrap();
        }
        let before = (pins(), other.attached_program("veth0"));
        for command in [&["daemon", "-i", "veth0"][..], &["detach"]] {
            let mut command = rig.quicstamp(&[command, &["--pin-dir", &pin_dir]].concat());
            refused(&rig, &mut command, &["another network namespace"]);
        }
        assert_eq!((pins(), other.attached_program("veth0")), before);

        drop(other);
        let mut doctor = rig.quicstamp(&["doctor", "veth0", "--pin-dir", &pin_dir]);
        eventually("the namespace has gone", || Rig::run(&rig.server, &mut doctor).is_ok());
        rig.start_pinned(&[]);
        rig.stop_daemon(Signal::TERM);
        assert!(!rig.pin_dir().exists());
    }
}
