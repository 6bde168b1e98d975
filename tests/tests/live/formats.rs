//! Each ACK format on real connections, in both roles.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use quicstamp_client::Source;
use quicstamp_proto::frame::Frame;
use quicstamp_quic::AckFormat::{self, InPlace, OneWayDelay};
use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::{Timestamps, Traced};
use quicstamp_tests::quic::{Cipher, Fate, Medians, Pair, Setup, client_daemon, drain, transfer};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Host, PATIENCE, Rig, Testbed, until};
use quinn::ConnectionError;

async fn agreed(rig: &Rig, format: AckFormat) -> Pair {
    Pair::with(rig, Setup::client(rig).format(format), Setup::server(rig).format(format)).await
}

/// Each ACK's type and its count of timestamps, and the name of the packet's last frame.
fn acks(mut payload: &[u8], agreed: Option<AckFormat>) -> (Vec<(u64, Option<u64>)>, &'static str) {
    let (mut acks, mut last) = (Vec::new(), "");
    while !payload.is_empty() {
        let frame = Frame::parse_agreed(payload, agreed).unwrap().unwrap();
        acks.extend(frame.ack.map(|ack| (frame.ty, ack.timestamps.map(|section| section.count()))));
        (last, payload) = (frame.name, &payload[frame.bytes.len()..]);
    }
    (acks, last)
}

#[tokio::test]
async fn in_place_stamps_are_exact_in_both_roles() {
    let rig = Rig::with_daemon();
    let _daemon = client_daemon(&rig);
    let pair = agreed(&rig, InPlace).await;
    pair.audited_upload(1_000_000).await.all_from(Source::Xdp);
    let audit = pair.audit_download();
    pair.download(100_000).await;
    audit.complete().await.all_from(Source::Xdp);
}

#[tokio::test]
async fn every_one_rtt_ack_and_no_other_has_the_format() {
    for format in [InPlace, OneWayDelay] {
        let (rig, cipher) = (Rig::without_daemon(), Cipher::default());
        let client = Setup::client(&rig).format(format).cipher(cipher);
        let server = Setup::server(&rig).format(format).config(|config| config.max_timestamps(1));
        let server = server.transport(|transport| transport.enable_segmentation_offload(false));
        let pair = Pair::with(&rig, client, server).await;
        pair.download(100_000).await;
        pair.client.witness.mute.store(true, Relaxed);
        pair.download(500_000).await;
        pair.up.close(7_u8.into(), b"done");
        let ConnectionError::ApplicationClosed(close) = pair.down.closed().await else { panic!() };
        assert_eq!(close.reason, "done");

        let early: Vec<_> =
            cipher.sent(false).iter().flat_map(|packet| acks(packet, None).0).collect();
        assert!(!early.is_empty() && early.iter().all(|ack| matches!(ack, (2 | 3, None))));
        let packets: Vec<_> =
            cipher.sent(true).iter().map(|packet| acks(packet, Some(format))).collect();
        assert!(matches!(packets.last(), Some((acks, "CONNECTION_CLOSE")) if acks.len() == 1));
        let all: Vec<_> = packets.into_iter().flat_map(|packet| packet.0).collect();
        if format == InPlace {
            assert!(all.iter().all(|ack| matches!(ack, (2 | 3, Some(0 | 1)))));
            assert!([0, 1].iter().all(|&count| all.iter().any(|ack| ack.1 == Some(count))));
        } else {
            assert!(all.iter().all(|ack| matches!(ack, (0x34 | 0x35, None))));
        }
    }
}

#[tokio::test]
async fn ends_that_offer_different_formats_fall_back_to_plain_acks() {
    for &client in AckFormat::ALL {
        for &server in AckFormat::ALL {
            let rig = Rig::without_daemon();
            let (near, far) =
                (Setup::client(&rig).format(client), Setup::server(&rig).format(server));
            let pair = Pair::with(&rig, near, far).await;
            for (end, peer) in [(&pair.up, &pair.down), (&pair.down, &pair.up)] {
                assert_eq!(end.ack_format(), (client == server).then_some(client));
                let (mut feed, start) = (end.feed(100).unwrap(), Instant::now());
                transfer(end, peer, 50_000).await;
                // Socket timestamps begin a moment late, and so do the samples of TIME_STAMP frames.
                while feed.try_next().is_some() != (client == server) {
                    assert!(client == server && start.elapsed() < PATIENCE, "{client} to {server}");
                    transfer(end, peer, 5000).await;
                }
            }
        }
    }
}

/// Sends single datagrams, behind a standing queue on the link out of `congested`.
async fn delays(
    rig: &Rig,
    pair: &Pair,
    estimator: &mut DelayEstimator,
    congested: Option<&Host>,
) -> Medians {
    let mut feed = pair.up.feed(1000).unwrap();
    let filler = congested.map(|host| {
        Rig::shape(host, Testbed::INTERFACE, 2, 1_000_000);
        let socket = Rig::bind(host, (host.v4, 0));
        let other = if host.v4 == rig.client.v4 { rig.server.v4 } else { rig.client.v4 };
        // 60 ms at that rate.
        move || (0..12).for_each(|_| drop(socket.send_to(&[0; 1200], (other, 9))))
    });
    let mut samples = Vec::new();
    for _ in 0..9 {
        filler.iter().for_each(|fill| fill());
        (0..2).for_each(|_| pair.up.send_datagram(vec![0; 800].into()).unwrap());
        let next = tokio::time::timeout(Duration::from_secs(1), feed.next());
        samples.extend(next.await.ok().flatten());
        tokio::time::sleep(Duration::from_millis(40)).await;
        samples.extend(drain(&mut feed));
    }
    congested.map(|host| Rig::sh(host, "tc qdisc del dev veth0 root"));
    // quinn's own probes go out at other moments.
    samples.retain(|sample| sample.size > 800);
    Medians::of(&samples, estimator)
}

#[tokio::test]
async fn only_a_queue_on_the_forward_link_raises_the_one_way_delay() {
    for &format in AckFormat::ALL {
        let rig = Rig::with_daemon();
        let (pair, mut estimator) = (agreed(&rig, format).await, DelayEstimator::default());
        let idle = delays(&rig, &pair, &mut estimator, None).await;
        let forward = delays(&rig, &pair, &mut estimator, Some(&rig.client)).await;
        let back = delays(&rig, &pair, &mut estimator, Some(&rig.server)).await;
        let figures = format!("{format}: {idle:?}, {forward:?}, {back:?}");
        assert!(forward.one_way > idle.one_way + Duration::from_millis(25), "{figures}");
        assert!(back.rtt > idle.rtt + Duration::from_millis(25), "{figures}");
        assert!(back.one_way < idle.one_way + back.rtt / 5, "{figures}");
    }
}

#[tokio::test]
async fn an_honest_peer_is_believed_under_loss_and_reordering() {
    for &format in AckFormat::ALL {
        let rig = Rig::with_daemon();
        let pair = agreed(&rig, format).await;
        let mut feed = pair.up.feed(10_000).unwrap();
        for end in [&pair.client, &pair.server] {
            end.wire.impair(|count| match count % 23 {
                3 => Fate::Lose,
                9 => Fate::Delay(2),
                15 => Fate::Repeat(4),
                _ => Fate::Pass,
            });
        }
        pair.upload(500_000).await;
        assert!(drain(&mut feed).len() > 10);
        assert_eq!(pair.up.timestamp_stats().unwrap().implausible, 0, "{format}");
    }
}

#[tokio::test]
async fn a_lying_peer_is_not() {
    let rig = Rig::with_daemon();
    let pair = Pair::new(&rig).await;
    let mut audit = pair.audit_upload();
    pair.upload(100_000).await;
    until("the honest stamps are back", || audit.report().unstamped.is_empty()).await;
    let honest = audit.report().stamped.len();

    pair.server.witness.lie.store(5_000_000_000, Relaxed);
    pair.upload(100_000).await;
    assert!(pair.up.timestamp_stats().unwrap().implausible >= 60);
    assert!(audit.partial().stamped.len() < honest + 5);
}

#[tokio::test]
async fn one_server_gives_each_client_its_own_format() {
    use AckFormat::{Mvfst, ReceiveTs, ReceiveTs04, TimeStamp};

    let rig = Rig::with_daemon();
    let all = [OneWayDelay, TimeStamp, Mvfst, ReceiveTs, ReceiveTs04];
    let server = Setup::server(&rig).config(|config| config.ack_formats(&all).unwrap());
    let server = server.build(&rig.server);
    let singles = all.map(|format| (Setup::client(&rig).format(format), format));
    for (client, format) in singles.into_iter().chain([(Setup::client(&rig), ReceiveTs04)]) {
        let client = client.build(&rig.client);
        let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), server.accept());
        let (up, down) = (up.unwrap(), down.unwrap());
        assert_eq!((up.peer_ack_format(), down.ack_format()), (Some(format), Some(format)));
        let (mut feed, mut trace) = (up.feed(1000).unwrap(), up.trace(1000).unwrap());
        transfer(&up, &down, 200_000).await;
        let samples = drain(&mut feed);
        assert!(samples.len() > if format.stamps_each_packet() { 130 } else { 0 }, "{format}");
        if format == Mvfst {
            // quinn marks its packets, so the ACKs have ECN counts.
            let is_extended = |packet: &Traced| packet.frames.starts_with(&[0x40, 0xb1]);
            assert!(drain(&mut trace).iter().any(is_extended) && up.stats().path.lost_packets == 0);
        }
    }
}
