//! Two namespaces on a veth pair, which passes a sender's batch on in one piece.

use std::net::{IpAddr, Ipv6Addr};

use nix::sys::socket::{setsockopt, sockopt};
use quicstamp_client::{Monotonic, Stamp};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, eventually};
use serde_json::Value;

/// The stamps of five datagrams from one system call, which must lie between that and the read.
fn batch(rig: &Rig, receiver: &Receiver, to: IpAddr, hops: u32) -> Vec<Stamp> {
    let from = socket2::Socket::from(sender(rig));
    setsockopt(&from, sockopt::UdpGsoSegment, &100).unwrap();
    from.set_ttl_v4(hops).and_then(|()| from.set_unicast_hops_v6(hops)).unwrap();
    let (payloads, before) = ([(); 5].map(|()| packet(1, 100)).concat(), Monotonic::now());
    std::net::UdpSocket::from(from).send_to(&payloads, (to, PORT)).unwrap();
    let stamps = Vec::from_iter(receiver.take(5).into_iter().filter_map(|(_, stamp)| stamp));
    assert!(stamps.iter().all(|stamp| (before..=Monotonic::now()).contains(&stamp.time)));
    stamps
}

#[test]
fn a_batch_has_stamps_only_where_nothing_can_have_merged_it() {
    for family in 0..3 {
        let rig = Rig::without_daemon();
        let (v4, v6, any) =
            (rig.server.v4.into(), rig.server.v6.into(), Ipv6Addr::UNSPECIFIED.into());
        let (bound, to): (IpAddr, IpAddr) = [(v4, v4), (any, v4), (any, v6)][family];
        let receiver = Receiver::on(Rig::bind(&rig.server, (bound, PORT)), &rig.options());
        receiver.socket.set_gro(false);
        eventually("a batch is stamped", || batch(&rig, &receiver, to, 64).len() == 5);
        assert_eq!(batch(&rig, &receiver, to, 63), [], "it seems to have passed a router");

        Rig::sh(&rig.server, "ethtool -K veth0 gro on");
        eventually("GRO is noticed", || batch(&rig, &receiver, to, 64).is_empty());
    }
}

#[test]
fn an_upload_has_its_stamps_and_a_short_queue() {
    let rig = Rig::without_daemon();
    // The burst is large enough for a batch to stay whole.
    Rig::sh(&rig.client, "tc qdisc add dev veth0 root tbf rate 20mbit burst 32kb limit 1mb");
    let _serve = rig.serve(&[]);
    let [stamped, cubic] = ["stamped", "cubic"].map(|controller| {
        let mut send = rig.quicstamp(&["send", "192.0.2.2:4433", "--insecure", "--json"]);
        send.args(["--bytes", "10000000", "--controller", controller]);
        let report: Value = Rig::run(&rig.client, &mut send).unwrap().parse().unwrap();
        println!("{report}");
        assert!(report["stamped_share"].as_f64().unwrap() > 0.9, "{report}");
        report["queueing_delay_us"]["p50"].as_f64().unwrap()
    });
    assert!(stamped < cubic, "{stamped} and {cubic}");
}
