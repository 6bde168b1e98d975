//! `auto` does no lasting harm, and is what the doctor advises.

use std::fs;

use quicstamp_client::Source::{Socket, Xdp};
use quicstamp_daemon::Mode;
use quicstamp_tests::quic::Pair;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, bpf, eventually, until};
use rustix::process::{Pid, Signal, kill_process};

use crate::bad_input::refused;

fn choice(rig: &Rig, device: &str) -> Mode {
    rig.verdict(device, &["--no-pin"]).1.unwrap().mode
}

/// The doctor's, beside a daemon that runs.
fn advice(rig: &Rig) -> String {
    let findings = Rig::run(&rig.server, &mut rig.quicstamp(&["doctor", "veth0"])).unwrap();
    findings.lines().find(|line| line.contains("`auto` chooses")).expect(&findings).into()
}

#[test]
fn a_slot_that_another_program_has_had_stays_free() {
    let mut rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip tuntap add wan mode tap");
    assert_eq!(choice(&rig, "wan"), Mode::Native);
    let firewall = bpf::attach_passer(&rig.server, "wan");
    assert_eq!(choice(&rig, "wan"), Mode::Trace);
    drop(firewall);

    // All that a reboot leaves of the device is its name.
    Rig::sh(&rig.server, "ip link delete wan");
    Rig::sh(&rig.server, "ip tuntap add wan mode tap");
    assert_eq!(choice(&rig, "wan"), Mode::Trace);
    let native = rig.verdict("wan", &["--no-pin", "--mode", "native"]).1;
    assert_eq!(native.unwrap().mode, Mode::Native);
    rig.start_logged(&["-i", "wan", "veth0"]);
    let file = rig.path("state/reserved-wan");
    let reason = rig.status().interfaces.remove(1).mode_reason.unwrap();
    assert!(reason.contains(&format!("remove {}", file.display())), "{reason}");
    assert!(fs::read_to_string(&file).unwrap().ends_with("version = 1\n"));
    let firewall = bpf::attach_passer(&rig.server, "wan");

    let _later = bpf::attach_passer(&rig.server, "veth0");
    eventually("one that comes later is noted", || rig.path("state/reserved-veth0").exists());
    rig.stop_daemon(Signal::TERM);
    drop(firewall);
    eventually("it is detached", || rig.attached_program("wan").is_none());
    fs::remove_file(file).unwrap();
    assert_eq!(choice(&rig, "wan"), Mode::Native);
}

#[test]
fn a_state_directory_that_cannot_be_written_is_only_a_warning() {
    let mut rig = Rig::without_daemon();
    let _firewall = bpf::attach_passer(&rig.server, "veth0");
    rig.start_logged(&["-i", "veth0", "--state-dir", "/dev/null/state"]);
    assert_eq!(rig.log().matches("cannot note in /dev/null/state").count(), 1);
}

#[test]
fn the_peer_of_a_default_veth_keeps_its_offloads() {
    the_peer_keeps_its_offloads(Rig::with_bpffs());
}

#[test]
fn the_peer_of_a_veth_with_gro_keeps_its_offloads() {
    let rig = Rig::with_bpffs();
    Rig::sh(&rig.server, "ethtool -K veth0 gro on");
    the_peer_keeps_its_offloads(rig);
}

fn the_peer_keeps_its_offloads(mut rig: Rig) {
    let offloads = |rig: &Rig| Rig::sh(&rig.client, "ethtool -k veth0");
    let before = offloads(&rig);
    assert_eq!(choice(&rig, "veth0"), Mode::Trace);

    // The release took XDP here, and leaves it to the next daemon.
    rig.start_pinned(&["--mode", "native"]);
    assert_ne!(offloads(&rig), before);
    assert!(advice(&rig).contains("--mode trace"), "{}", advice(&rig));
    rig.stop_daemon(Signal::USR2);
    rig.start_pinned(&["--mode", "auto"]);
    assert_eq!(rig.attached_program("veth0"), None);
    Rig::sh(&rig.client, "ethtool -K veth0 tso on");
    let stamp =
        Receiver::new(&rig, PORT).bounce(&sender(&rig), (rig.server.v4, PORT), &packet(1, 100));
    assert_eq!((stamp, offloads(&rig)), (Some(Socket), before));
}

#[tokio::test]
async fn a_veth_gets_xdp_once_its_packets_show_that_the_peer_has_no_tso() {
    let mut rig = Rig::with_bpffs();
    rig.merge_at_server(Some(std::time::Duration::from_micros(200))).unwrap();
    rig.start_pinned(&["--mode", "auto"]);
    let pair = Pair::new(&rig).await;
    until("it has XDP", || rig.status().interfaces[0].mode == Mode::Native).await;
    assert!(advice(&rig).contains("--mode native"), "{}", advice(&rig));
    pair.upload(100_000).await;
    pair.audited_upload(1_000_000).await.all_from(Xdp);

    let link = rig.pinned_link();
    rig.stop_daemon(Signal::USR2);
    rig.start_pinned(&["--mode", "auto"]);
    assert_eq!(rig.pinned_link(), link);
    pair.audited_upload(1_000_000).await.all_from(Xdp);
}

#[test]
fn the_daemons_own_last_program_reserves_no_slot() {
    let mut rig = Rig::with_bpffs();
    Rig::sh(&rig.server, "ethtool -K veth0 gro on");
    Rig::sh(&rig.client, "ethtool -K veth0 tso off");
    rig.start_pinned(&["--mode", "native"]);
    rig.stop_daemon(Signal::USR2);
    rig.start_pinned(&["--mode", "auto"]);
    let (receiver, sender) = (Receiver::new(&rig, PORT), sender(&rig));
    eventually("it has XDP again", || {
        receiver.bounce(&sender, (rig.server.v4, PORT), &packet(1, 100));
        rig.status().interfaces[0].mode == Mode::Native
    });
    assert!(!rig.path("state/reserved-veth0").exists());
}

#[test]
fn a_stacked_device_is_refused_with_what_lies_below_it() {
    let rig = Rig::without_daemon();
    let near = Rig::netns(&rig.server);
    Rig::sh(&rig.server, "ip tuntap add port mode tap");
    Rig::sh(&rig.server, "ip link add top type bridge");
    Rig::sh(&rig.server, "ip link set port master top");
    Rig::sh(&rig.server, "ip link add link veth0 name child type macvlan");
    Rig::sh(&rig.client, &format!("ip link add link veth0 name guest netns {near} type macvlan"));
    for (device, cure) in
        [("top", "instead: port"), ("child", "instead: veth0"), ("guest", "run no daemon there")]
    {
        assert_eq!(rig.verdict(device, &["--no-pin"]).0, Some(false));
        for mode in ["auto", "native", "trace"] {
            let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "-i", device, "--mode", mode]);
            refused(&rig, &mut daemon, &[cure]);
        }
    }
}

#[test]
fn a_tunnel_is_stamped_where_it_unpacks() {
    let mut rig = Rig::without_daemon();
    for (host, far, number) in [(&rig.client, &rig.server, 1), (&rig.server, &rig.client, 2)] {
        let far = far.v4;
        Rig::sh(
            host,
            &format!("ip link add in up type vxlan id 1 remote {far} dstport 4789 dev veth0"),
        );
        Rig::sh(host, &format!("ip address add 198.51.100.{number}/24 dev in"));
    }
    assert_eq!(choice(&rig, "in"), Mode::Trace);
    rig.start_logged(&["-i", "in"]);
    let to = ([198, 51, 100, 2], PORT);
    assert_eq!(Receiver::new(&rig, PORT).bounce(&sender(&rig), to, &packet(1, 100)), Some(Xdp));
    Rig::sh(&rig.server, "ethtool -K in gro off");
    let is_told = |why: &String| why.contains("turn `gro` on");
    eventually("it is blind", || rig.status().interfaces[0].blind.as_ref().is_some_and(is_told));
}

#[test]
fn a_signal_while_the_program_loads_is_no_refusal() {
    let rig = Rig::without_daemon();
    let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "-i", "veth0"]);
    let mut daemon = rig.server.namespace.spawn(&mut daemon).unwrap();
    // The socket is made just ahead of that.
    eventually("it is starting", || rig.socket().exists());
    std::thread::sleep(std::time::Duration::from_millis(200));
    kill_process(Pid::from_child(&daemon.0), Signal::TERM).unwrap();
    assert!(daemon.0.wait().unwrap().success());
}
