//! Stamps on their whole way, from XDP to the peer's feed.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use quicstamp_client::Source::Xdp;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Exponent, Timestamps};
use quicstamp_tests::quic::{self, Audit, Fate, Level, Pair, Report, Seen, Setup};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, Testbed, until};
use quinn::{EndpointConfig, ServerConfig};
use quinn_proto::RandomConnectionIdGenerator;
use tokio::time::sleep;

const MEGABYTE: usize = 1_000_000;

fn distinct<T: Eq + std::hash::Hash>(report: &Report, key: impl Fn(&Seen) -> T) -> usize {
    report.seen().map(key).collect::<HashSet<_>>().len()
}

#[tokio::test]
async fn ipv4_ipv6_and_dual_stack() {
    let rig = Rig::with_daemon();
    let (v4, v6): (IpAddr, IpAddr) = (rig.server.v4.into(), rig.server.v6.into());
    let (any_v4, any_v6): (IpAddr, IpAddr) =
        (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
    for (port, (bound, dialled)) in
        (PORT..).zip([(v4, v4), (v6, v6), (any_v4, v4), (any_v6, v4), (any_v6, v6)])
    {
        let server =
            Setup { address: (bound, port).into(), ..Setup::server(&rig) }.build(&rig.server);
        let pair =
            Pair::connect(Setup::client(&rig).build(&rig.client), server, (dialled, port)).await;
        assert!(pair.audited_upload(MEGABYTE).await.all_from(Xdp).stamped.len() > 680);
    }
}

#[tokio::test]
async fn both_directions_at_once() {
    let rig = Rig::with_daemon();
    let mut command = rig.quicstamp(&[
        "daemon",
        "--no-pin",
        "--mode=native",
        "--interface",
        Testbed::INTERFACE,
        "--socket",
    ]);
    let _daemon =
        Rig::launch(&rig.client, command.arg(rig.path("client.sock")), &rig.path("client.sock"));
    let pair = Pair::new(&rig).await;
    let (up, down) = (pair.audit_upload(), pair.audit_download());
    tokio::join!(pair.upload(2 * MEGABYTE), pair.download(2 * MEGABYTE));
    // The last stamps may have found no room beside the data, and wait for another ACK.
    let chatter = async {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            tokio::join!(pair.upload(10), pair.download(10));
        }
    };
    tokio::select! {
        () = chatter => {}
        _ = async { [up.complete().await.all_from(Xdp), down.complete().await.all_from(Xdp)] } => {}
    }
}

#[tokio::test]
async fn a_gso_sender_with_gro_on_and_off() {
    for quiet in [Some(Duration::from_micros(200)), None] {
        let rig = Rig::with_daemon();
        rig.merge_at_server(quiet).unwrap();
        let pair = Pair::new(&rig).await;
        let report = pair.audited_upload(2 * MEGABYTE).await.all_from(Xdp);
        assert!(pair.client.wire.segmented_sends() > 0);
        assert_eq!(report.seen().any(|seen| seen.merged), quiet.is_some());
        assert_eq!(distinct(&report, |seen| seen.stamp.unwrap().time), report.stamped.len());
    }
}

#[tokio::test]
async fn an_mtu_of_9000_bytes() {
    let mut rig = Rig::without_daemon();
    Rig::sh(&rig.client, "ip link set veth0 mtu 9000");
    Rig::sh(&rig.server, "ip link set veth0 mtu 9000");
    rig.start_daemon(&["--no-pin"]);
    let mut server = Setup::server(&rig);
    server.endpoint.max_udp_payload_size(8972).unwrap();
    // quinn would put ten such packets in one GSO send, which is more than the kernel takes.
    let client =
        Setup::client(&rig).transport(|t| t.initial_mtu(8972).enable_segmentation_offload(false));
    let report =
        Pair::with(&rig, client, server).await.audited_upload(4 * MEGABYTE).await.all_from(Xdp);
    assert!(report.seen().filter(|seen| seen.len == 8972).count() > 300);
}

#[tokio::test]
async fn a_greased_fixed_bit() {
    let rig = Rig::with_daemon();
    let report = Pair::new(&rig).await.audited_upload(MEGABYTE).await.all_from(Xdp);
    assert_eq!(distinct(&report, |seen| seen.head[0] & 0x40), 2);
}

#[tokio::test]
async fn connection_ids_of_0_8_and_20_bytes() {
    for len in [0, 8, 20] {
        let rig = Rig::with_daemon();
        let mut server = Setup::server(&rig);
        server.endpoint.cid_generator(move || Box::new(RandomConnectionIdGenerator::new(len)));
        server.listener.connection_id_len(len);
        Pair::with(&rig, Setup::client(&rig), server)
            .await
            .audited_upload(MEGABYTE)
            .await
            .all_from(Xdp);
        assert!(rig.status().counters.shared_ring < 10, "the connection keeps to its own ring");
    }
}

#[tokio::test]
async fn rotating_connection_ids() {
    let rig = Rig::with_daemon();
    let mut server = Setup::server(&rig);
    server.endpoint.cid_generator(|| {
        Box::new(*RandomConnectionIdGenerator::new(8).set_lifetime(Duration::from_millis(100)))
    });
    let pair = Pair::with(&rig, Setup::client(&rig), server).await;
    let mut audit = pair.audit_upload();
    for _ in 0..1000 {
        pair.upload(20_000).await;
        if distinct(&audit.report(), |seen| seen.head[1..].to_vec()) >= 4 {
            audit.complete().await.all_from(Xdp);
            return;
        }
        sleep(Duration::from_millis(10)).await;
    }
    panic!("the ID did not rotate");
}

#[tokio::test]
async fn migration_and_key_updates() {
    let rig = Rig::with_daemon();
    let pair = Pair::new(&rig).await;
    let audit = pair.audit_upload();
    for _ in 0..3 {
        pair.upload(MEGABYTE / 4).await;
        pair.up.force_key_update();
        pair.upload(MEGABYTE / 4).await;
        // An ACK that is on its way to the old port would be lost with its stamps.
        until("all is acknowledged", || {
            pair.down.timestamp_stats().is_some_and(|s| s.timestamps_sent == s.packets_received)
        })
        .await;
        sleep(Duration::from_millis(50)).await;
        pair.client.migrate(&rig.client);
    }
    pair.upload(MEGABYTE / 4).await;
    assert_eq!(distinct(&audit.complete().await.all_from(Xdp), |seen| seen.peer), 4);
}

#[tokio::test]
async fn retry() {
    let rig = Rig::with_daemon();
    let (client, server) =
        (Setup::client(&rig).build(&rig.client), Setup::server(&rig).build(&rig.server));
    let accept = async {
        loop {
            let incoming = server.endpoint.accept().await.unwrap();
            if incoming.remote_address_validated() {
                break incoming.await;
            }
            incoming.retry().unwrap();
        }
    };
    let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), accept);
    Pair { client, server, up: up.unwrap(), down: down.unwrap() }
        .audited_upload(MEGABYTE)
        .await
        .all_from(Xdp);
}

#[tokio::test]
async fn zero_rtt_and_a_packet_coalesced_behind_the_handshake() {
    let rig = Rig::with_daemon();
    let first = Pair::new(&rig).await;
    first.download(10).await;
    first.up.close(0_u8.into(), b"");

    let (up, accepted) = first.client.dial((rig.server.v4, PORT)).into_0rtt().ok().unwrap();
    let mut audit = Audit::start(&up, &first.client, &first.server);
    let receive = async {
        // The early packets wait for their connection, and so are older than it.
        sleep(Duration::from_millis(50)).await;
        quic::receive_stream(&first.server.accept().await.unwrap(), 100_000).await;
    };
    tokio::join!(quic::send_stream(&up, 100_000), receive);
    assert!(accepted.await);

    let report = audit.report();
    assert_eq!((report.wrong, report.from_source(Xdp)), (0, report.stamped.len()));
    assert!(report.stamped.iter().filter(|(sent, ..)| sent.level == Level::ZeroRtt).count() >= 5);
    // A client has 1-RTT keys from the moment it has its Handshake packet to send.
    let behind_long_header = |(sent, seen, _): &(quic::Sent, Seen, _)| {
        sent.level == Level::OneRtt && seen.head[0] & 0x80 != 0
    };
    assert!(report.stamped.iter().any(behind_long_header));
}

#[tokio::test]
async fn loss_reordering_and_duplicates() {
    let rig = Rig::with_daemon();
    let pair = Pair::new(&rig).await;
    pair.client.wire.impair(|number| match number % 41 {
        7 => Fate::Lose,
        13 | 14 => Fate::Delay(number % 5 + 1),
        20 | 30 => Fate::Repeat(number % 200),
        _ => Fate::Pass,
    });
    let audit = pair.audit_upload();
    pair.upload(2 * MEGABYTE).await;
    let report = audit.partial();
    assert_eq!(report.from_source(Xdp), report.stamped.len());
    // quinn leaves some late packets unacknowledged, and those may have no timestamp.
    assert!(report.unstamped.len() < report.sent / 18);
    assert!(report.sent - report.stamped.len() - report.unstamped.len() > 30, "lost");
    assert!(
        report.stamped.array_windows().filter(|[a, b]| a.2.received > b.2.received).count() > 10,
        "reordered"
    );
    assert!(report.seen().filter(|seen| seen.copies > 1).count() > 30, "duplicated");
    let stats = pair.down.timestamp_stats().unwrap();
    let distinct = pair.client.tap.sent().iter().filter(|sent| sent.elicits_ack).count();
    assert!(stats.packets_received as usize <= distinct - 30, "a duplicate is not counted again");
    assert_eq!(pair.up.timestamp_stats().unwrap().implausible, 0);
}

#[tokio::test]
async fn lost_acks_lose_stamps_and_nothing_else() {
    let rig = Rig::with_daemon();
    let pair = Pair::new(&rig).await;
    pair.server.wire.impair(|number| {
        [Fate::Lose, Fate::Delay(2), Fate::Repeat(3), Fate::Pass, Fate::Pass][number as usize % 5]
    });
    let audit = pair.audit_upload();
    pair.upload(MEGABYTE).await;
    assert!(!audit.partial().unstamped.is_empty());
    assert_eq!(pair.up.timestamp_stats().unwrap().implausible, 0);
}

#[tokio::test]
async fn the_peers_limit_and_exponent_hold() {
    let rig = Rig::with_daemon();
    let client =
        Setup::client(&rig).config(|c| c.max_timestamps(3).exponent(Exponent::new(6).unwrap()));
    let pair = Pair::with(&rig, client, Setup::server(&rig)).await;
    let mut feed = pair.up.feed(10_000).unwrap();
    pair.upload(MEGABYTE).await;
    let samples: Vec<_> = std::iter::from_fn(|| feed.try_next()).collect();
    assert!(samples.iter().all(|sample| sample.received.as_micros() % 64 == 0));
    assert_eq!(samples.chunk_by(|a, b| a.acked == b.acked).map(<[_]>::len).max(), Some(3));
}

#[tokio::test]
async fn stock_quinn_at_either_end() {
    let rig = Rig::with_daemon();
    let pair = Pair::with(&rig, Setup::client(&rig).stock(), Setup::server(&rig)).await;
    tokio::join!(pair.upload(MEGABYTE), pair.download(MEGABYTE));
    assert!(pair.up.feed(1).is_none());
    assert!(pair.server.tap.sent().iter().all(|sent| sent.reserve == 0));

    let pair = Pair::connect(pair.server, pair.client, pair.down.remote_address()).await;
    tokio::join!(pair.upload(MEGABYTE), pair.download(MEGABYTE));
    assert_eq!(pair.up.timestamp_stats().unwrap().timestamps_sent, 0);
}

#[tokio::test]
async fn a_server_adopts_the_binding_in_a_few_lines_and_its_feed_is_bounded() {
    let rig = Rig::with_daemon();
    let binding = Binding::new(Config::default().listener(&rig.options()));
    let config = ServerConfig::with_crypto(binding.server_crypto(quic::server_tls()).unwrap());
    let socket = Rig::bind(&rig.server, (rig.server.v4, PORT));
    let endpoint = binding.endpoint(EndpointConfig::default(), Some(config), socket).unwrap();

    let client = Setup::client(&rig).build(&rig.client);
    let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), async {
        endpoint.accept().await.unwrap().await
    });
    let (up, down) = (up.unwrap(), down.unwrap());
    let mut feed = up.feed(10).unwrap();
    quic::transfer(&up, &down, MEGABYTE).await;
    assert!(binding.listener().unwrap().lookups().xdp > 680 && feed.dropped() > 100);

    drop((up, down, endpoint));
    let mut left = 0;
    while feed.next().await.is_some() {
        left += 1;
    }
    assert!((10..20).contains(&left));
    until("the rings are freed", || rig.status().listeners.is_empty()).await;
}

#[tokio::test]
async fn the_packets_of_one_system_call_have_one_send_time() {
    let rig = Rig::with_daemon();
    for client in [Setup::client(&rig), Setup::client(&rig).without_turns()] {
        let pair = Pair::with(&rig, client, Setup::server(&rig)).await;
        let report = pair.audited_upload(1_000_000).await;
        let times = Vec::from_iter(report.stamped.iter().map(|(_, _, sample)| sample.sent));
        let batches = Vec::from_iter(times.chunk_by(|a, b| a == b).map(<[_]>::len));
        // quinn hands the kernel ten packets at most.
        assert!(times.is_sorted() && batches.iter().max() == Some(&10), "{batches:?}");
        pair.shut_down(&rig.server).await;
    }
}
