//! The daemon notices when its program gets none of a device's packets.

use quicstamp_client::Source::{Socket, Xdp};
use quicstamp_daemon::Mode;
use quicstamp_daemon::status::Interface;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, eventually};

use crate::operating::checked_metrics;
use crate::trace::{inject, tap_with};

fn interface(rig: &Rig) -> Interface {
    rig.status().interfaces.remove(0)
}

#[test]
fn behind_a_peer_with_tso_it_attaches_again_and_then_says_so() {
    for mode in ["trace", "auto"] {
        let mut rig = Rig::without_daemon();
        Rig::sh(&rig.server, "ethtool -K veth0 gro on");
        let doctor = |rig: &Rig| Rig::run(&rig.server, &mut rig.quicstamp(&["doctor", "veth0"]));
        assert!(doctor(&rig).unwrap().contains("while its peer has TSO on"));
        rig.start_logged(&["-i", "veth0", "--mode", mode, "--metrics", "127.0.0.1:9464"]);
        let (first, receiver, from) = (interface(&rig), Receiver::new(&rig, PORT), sender(&rig));
        let bounce = || receiver.bounce(&from, (rig.server.v4, PORT), &packet(1, 100));
        assert_eq!(first.blind, None);
        eventually("it is blind", || bounce() == Some(Socket) && interface(&rig).blind.is_some());

        let blind = interface(&rig);
        assert!(blind.mode == Mode::Trace && blind.program_id != first.program_id);
        let status = Rig::run(&rig.server, &mut rig.quicstamp(&["status"])).unwrap();
        assert!(!status.contains("attached"), "{status}");
        for text in [status, rig.log(), doctor(&rig).unwrap()] {
            assert!(text.contains("is blind") && text.contains("turn `tso` off"), "{text}");
        }
        assert_eq!(rig.log().matches("attached to veth0").count(), 2);
        let metrics = checked_metrics(&rig);
        assert!(metrics.contains(r#"quicstamp_blind{interface="veth0"} 1"#));
        assert!(metrics.contains(r#"quicstamp_attached{interface="veth0"} 0"#));

        for (gro, cause) in [("off", "its GRO is off"), ("on", "its peer has TSO on")] {
            Rig::sh(&rig.server, &format!("ethtool -K veth0 gro {gro}"));
            eventually("only the cause changes", || interface(&rig).blind.unwrap().contains(cause));
        }
        Rig::sh(&rig.client, "ethtool -K veth0 tso off");
        eventually("it sees", || bounce() == Some(Xdp) && interface(&rig).blind.is_none());
        assert!(rig.log().contains("veth0 is no longer blind"));
    }
}

#[test]
fn a_tap_counts_as_blind_until_a_packet_shows_otherwise() {
    for (flags, sees) in [(0, false), (libc::IFF_NAPI, true)] {
        let mut rig = Rig::without_daemon();
        let mut tap = tap_with(&rig, flags);
        rig.start_logged(&["-i", "tap0", "--mode", "trace"]);
        assert!(interface(&rig).blind.unwrap().contains("IFF_NAPI"));
        eventually("packets have told", || {
            inject(&mut tap, "", &packet(1, 100));
            interface(&rig).blind.map_or(sees, |why| !sees && why.contains("packets arrive"))
        });
    }
}

#[test]
fn packets_for_nobody_count_as_seen() {
    let mut rig = Rig::without_daemon();
    rig.start_logged(&["-i", "veth0", "--mode", "native"]);
    // This one starts to miss packets at the same time, and so tells how long to wait.
    let mut control = Rig::without_daemon();
    control.start_logged(&["-i", "veth0", "--mode", "trace"]);
    let senders = [&rig, &control].map(sender);
    eventually("the other is blind", || {
        senders.iter().for_each(|from| _ = from.send_to(b"other", (rig.server.v4, 9)));
        interface(&control).blind.is_some_and(|why| why.contains("packets arrive"))
    });
    assert_eq!((interface(&rig).blind, rig.log().matches("veth0").count()), (None, 1));
}
