//! Stamps from the tracepoint ahead of GRO.

use std::collections::HashSet;
use std::fs::File;
use std::io::{IoSlice, Write};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use quicstamp_client::Source::Xdp;
use quicstamp_daemon::Mode;
use quicstamp_tests::quic::{Pair, Setup};
use quicstamp_tests::traffic::Traffic;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, bpf, eventually, hex};
use rustix::process::Signal;
use serde_json::Value;

use crate::bad_input::refused;
use crate::operating::checked_metrics;

fn traced(args: &[&str]) -> Rig {
    let mut rig = Rig::without_daemon();
    rig.like_a_wire();
    rig.start_daemon(&[&["--no-pin", "--mode", "trace"], args].concat());
    rig
}

#[tokio::test]
async fn each_packet_has_its_own_time_behind_gro_and_the_slot_stays_free() {
    let rig = traced(&["--metrics", "127.0.0.1:9464"]);
    for address in [SocketAddr::from((rig.server.v4, PORT)), (rig.server.v6, PORT + 1).into()] {
        let server = Setup { address, ..Setup::server(&rig) }.build(&rig.server);
        let pair = Pair::connect(Setup::client(&rig).build(&rig.client), server, address).await;
        let report = pair.audited_upload(2_000_000).await.all_from(Xdp);
        assert!(report.seen().any(|seen| seen.merged));
        let times: Vec<_> = report.seen().map(|seen| seen.stamp.unwrap().time).collect();
        assert_eq!(HashSet::<_>::from_iter(&times).len(), times.len());
    }
    assert_eq!(rig.attached_program("veth0"), None);
    let metrics = checked_metrics(&rig);
    assert!(metrics.contains(r#"quicstamp_mode{interface="veth0",mode="trace"} 1"#));
    assert!(metrics.contains(r#"quicstamp_attached{interface="veth0"} 1"#));
    assert!(rig.status().counters.stamped > 2600);
}

#[tokio::test]
async fn auto_takes_it_beside_another_xdp_program_and_says_why() {
    let mut rig = Rig::without_daemon();
    rig.merge_at_server(Some(std::time::Duration::from_micros(200))).unwrap();
    Rig::sh(&rig.server, "ip tuntap add free mode tap");
    let _link = bpf::attach_passer(&rig.server, "veth0");
    let theirs = rig.attached_program("veth0");
    rig.start_daemon(&["--no-pin", "--mode", "auto", "--interface", "free"]);
    Pair::new(&rig).await.audited_upload(1_000_000).await.all_from(Xdp);

    let modes: Vec<_> = rig.status().interfaces.iter().map(|one| one.mode).collect();
    assert_eq!((modes, rig.attached_program("veth0")), (vec![Mode::Trace, Mode::Native], theirs));
    let text = Rig::run(&rig.server, &mut rig.quicstamp(&["status"])).unwrap();
    assert!(
        text.contains("veth0 is in trace mode: veth0 already has XDP program \"passer\""),
        "{text}"
    );
}

#[tokio::test]
async fn an_mtu_of_9000_bytes() {
    let rig = traced(&[]);
    Rig::sh(&rig.client, "ip link set veth0 mtu 9000");
    Rig::sh(&rig.server, "ip link set veth0 mtu 9000");
    let mut server = Setup::server(&rig);
    server.endpoint.max_udp_payload_size(8972).unwrap();
    let client =
        Setup::client(&rig).transport(|t| t.initial_mtu(8972).enable_segmentation_offload(false));
    let report = Pair::with(&rig, client, server).await.audited_upload(4_000_000).await;
    assert!(report.all_from(Xdp).seen().filter(|seen| seen.len == 8972).count() > 300);
}

#[test]
fn a_buffer_that_was_merged_before_gets_no_stamp() {
    let rig = traced(&[]);
    Rig::sh(&rig.client, "ethtool -K veth0 tx-udp-segmentation on");
    let (receiver, from, to) = (Receiver::new(&rig, PORT), sender(&rig), (rig.server.v4, PORT));
    assert_eq!(receiver.bounce(&from, to, &packet(1, 100)), Some(Xdp));
    setsockopt(&from, sockopt::UdpGsoSegment, &100).unwrap();
    from.send_to(&[(); 5].map(|()| packet(1, 100)).concat(), to).unwrap();
    assert!(receiver.take(5).iter().all(|(_, stamp)| stamp.is_none()));
    assert_eq!(rig.status().counters.stamped, 1);
}

#[test]
fn no_packet_of_another_namespace_or_device_is_stamped() {
    let (rig, twin) = (traced(&[]), Rig::without_daemon());
    twin.like_a_wire();
    let index = |rig: &Rig| Rig::sh(&rig.server, "ip -oneline link show veth0")[..2].to_owned();
    assert_eq!(index(&rig), index(&twin));
    let (receiver, other) = (Receiver::new(&rig, PORT), Receiver::new(&twin, PORT));
    let payload = packet(1, 100);
    other.bounce(&sender(&twin), (twin.server.v4, PORT), &payload);
    assert_eq!(receiver.look_up(&payload), None);

    let (mut tap, payload) = (tap(&rig), packet(1, 100));
    inject(&mut tap, "", &payload);
    assert_ne!(receiver.take(1)[0].1.map(|stamp| stamp.source), Some(Xdp));
    assert_eq!(rig.status().counters.stamped, 0);
}

#[test]
fn a_driver_that_hands_over_fragments_with_and_without_vlan_tags() {
    let mut rig = Rig::without_daemon();
    let mut tap = tap(&rig);
    rig.start_daemon(&["--no-pin", "--mode", "trace", "--interface", "tap0"]);
    let receiver = Receiver::new(&rig, PORT);
    for tags in ["", "8100 0007", "88a8 0007 8100 0008"] {
        let payload = packet(1, 100);
        inject(&mut tap, tags, &payload);
        eventually("it is stamped", || receiver.look_up(&payload).is_some());
    }
}

/// A device on the server whose driver calls `napi_gro_frags`.
fn tap(rig: &Rig) -> File {
    tap_with(rig, libc::IFF_NAPI | libc::IFF_NAPI_FRAGS)
}

pub(crate) fn tap_with(rig: &Rig, flags: i32) -> File {
    let open = || {
        let file = File::options().write(true).open("/dev/net/tun")?;
        // SAFETY: all zeros is a valid request, which is what the call takes.
        unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | flags) as _;
            assert_eq!(libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request), 0);
        }
        Ok(file)
    };
    let tap = rig.server.namespace.enter(open).unwrap();
    Rig::sh(&rig.server, "ip link set tap0 up address 02:00:00:00:00:02");
    Rig::sh(&rig.server, "ip address add 198.51.100.2/24 dev tap0");
    tap
}

/// Writes a datagram of 100 bytes from 198.51.100.1, with its headers and its payload apart.
pub(crate) fn inject(tap: &mut File, tags: &str, payload: &[u8]) {
    let link = hex(&format!("020000000002 020000000001 {tags} 0800"));
    let network = hex("4500008000004000 4011e602 c6336401 c6336402  c350 1151 006c 0000");
    let parts = [&link[..], &network, payload].map(IoSlice::new);
    assert_eq!(tap.write_vectored(&parts).unwrap(), link.len() + 128);
}

#[test]
fn stamping_outlives_a_kill_a_restart_and_a_change_of_mode() {
    let mut rig = Rig::with_bpffs();
    rig.like_a_wire();
    rig.start_pinned(&["--mode", "trace"]);
    let traffic = Traffic::start(&rig);
    for signal in [Signal::KILL, Signal::USR2, Signal::KILL] {
        let program = rig.status().interfaces[0].program_id.unwrap();
        rig.stop_daemon(signal);
        traffic.expect(Xdp);
        rig.start_pinned(&["--mode", "trace"]);
        eventually("the old program has gone", || !bpf::exists(program));
        traffic.expect(Xdp);
    }
    let report = traffic.finish();
    assert_eq!(report.from_source(Xdp), report.stamped.len(), "not one has missed its stamp");

    for mode in ["native", "trace"] {
        let program = rig.status().interfaces[0].program_id.unwrap();
        rig.stop_daemon(Signal::USR2);
        rig.start_pinned(&["--mode", mode]);
        eventually("the old program has gone", || !bpf::exists(program));
        assert_eq!(rig.attached_program("veth0").is_some(), mode == "native");
    }
    let program = rig.status().interfaces[0].program_id.unwrap();
    rig.stop_daemon(Signal::KILL);
    let said = Rig::run(&rig.server, rig.quicstamp(&["detach", "--pin-dir"]).arg(rig.pin_dir()));
    assert_eq!((said.unwrap(), rig.pin_dir().exists()), ("Detached from veth0.\n".into(), false));
    eventually("the program has gone", || !bpf::exists(program));
}

#[test]
fn it_says_where_it_would_see_nothing() {
    let mut rig = Rig::without_daemon();
    let daemon = |args: &[&str]| {
        rig.quicstamp(&[&["daemon", "--no-pin", "--mode", "trace", "-i"], args].concat())
    };
    refused(&rig, &mut daemon(&["lo"]), &["would see none", "stamps from their sockets"]);
    refused(&rig, &mut daemon(&["veth0", "--clock", "hardware"]), &["no hardware clock"]);
    rig.start_daemon(&["--no-pin", "--mode", "trace"]);
    assert!(rig.status().interfaces[0].mode_reason.as_ref().unwrap().contains("its GRO is off"));
    rig.like_a_wire();
    eventually("it sees again", || rig.status().interfaces[0].mode_reason.is_none());
}

#[test]
fn the_demo_shows_it() {
    let rig = Rig::without_daemon();
    let mut demo = rig.quicstamp(&["demo", "--mode", "trace", "--json"]);
    let report: Value = Rig::run(&rig.client, &mut demo).unwrap().parse().unwrap();
    let row = &report["sources"][0];
    assert_eq!(report["mode"], "trace");
    assert!(row["merged_share"].as_f64() > Some(0.0) && row["stamped_share"].as_f64() > Some(0.0));
}

/// The kernel refuses a program at a million, and another version may count otherwise.
#[test]
fn the_verifier_has_room_to_spare_in_both_modes() {
    for rig in [Rig::with_daemon(), traced(&[])] {
        let program = bpf::info(rig.status().interfaces[0].program_id.unwrap());
        let steps = program.verified_instruction_count().unwrap();
        assert!(steps < 250_000, "{steps} for {:?}", program.name_as_str());
    }
}
