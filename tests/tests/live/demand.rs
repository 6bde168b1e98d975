//! A binding looks stamps up only while a connection needs them, and then misses none.

use std::time::Duration;

use quicstamp_client::Lookups;
use quicstamp_client::Source::{Socket, Xdp};
use quicstamp_quic::{Obstacle, Sources, Timestamps, quinn::Binding};
use quicstamp_tests::Rig;
use quicstamp_tests::quic::{self, Audit, End, Level, Pair, Setup, drain};
use quicstamp_tests::udp::PORT;
use quinn::ClientConfig;

const LEN: usize = 300_000;
const PACKETS: u64 = 200;

fn lookups(end: &End) -> u64 {
    let Lookups { hardware, xdp, socket, unstamped, .. } = end.witness.listener.lookups();
    hardware + xdp + socket + unstamped
}

/// Whether the server looks up the packets of an upload. A late one of a handshake always is.
async fn is_looked_up(pair: &Pair) -> bool {
    let before = lookups(&pair.server);
    pair.upload(LEN).await;
    let count = lookups(&pair.server) - before;
    assert!(!(10..PACKETS).contains(&count), "{count} lookups");
    count >= PACKETS
}

async fn with_plain_client(rig: &Rig) -> Pair {
    Pair::with(rig, Setup::client(rig).stock(), Setup::server(rig)).await
}

#[tokio::test]
async fn lookups_last_as_long_as_a_peer_that_asks() {
    let rig = Rig::with_daemon();
    let plain = with_plain_client(&rig).await;
    assert!(!is_looked_up(&plain).await);

    let client = Setup::client(&rig).build(&rig.client);
    let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), plain.server.accept());
    let (up, down) = (up.unwrap(), down.unwrap());
    assert!(is_looked_up(&plain).await);
    quic::transfer(&up, &down, LEN).await;
    let Sources { xdp, socket, none, .. } = down.stamp_sources().unwrap();
    assert!(xdp > PACKETS && socket + none == 0);

    up.close(0_u8.into(), b"");
    down.closed().await;
    assert!(!is_looked_up(&plain).await);
    assert_eq!(plain.down.stamp_sources(), Some(Sources::default()));
    assert_eq!(plain.down.stamp_obstacle(), None);
}

#[tokio::test]
async fn a_client_stops_looking_once_it_knows_that_its_server_asks_for_nothing() {
    let rig = Rig::with_daemon();
    let pair = Pair::with(&rig, Setup::client(&rig), Setup::server(&rig).stock()).await;
    let before = lookups(&pair.client);
    pair.download(LEN).await;
    assert!(lookups(&pair.client) - before < 10);
}

#[tokio::test]
async fn a_trace_and_a_feed_have_stamps_though_the_peer_asks_for_none() {
    let rig = Rig::with_daemon();
    let pair = with_plain_client(&rig).await;
    let _trace = pair.down.trace(1).unwrap();
    assert!(is_looked_up(&pair).await && pair.down.stamp_sources().unwrap().xdp > PACKETS);
    pair.shut_down(&rig.server).await;

    let client = Setup::client(&rig).config(|config| config.max_timestamps(0));
    let pair = Pair::with(&rig, client, Setup::server(&rig)).await;
    assert!(!is_looked_up(&pair).await);
    let mut feed = pair.down.feed(1).unwrap();
    while drain(&mut feed).is_empty() {
        pair.download(LEN).await;
    }
    assert!(pair.down.stamp_sources().unwrap().xdp > 0);
}

#[tokio::test]
async fn early_packets_have_stamps_at_a_server_that_was_not_looking() {
    for (rig, source) in [(Rig::with_daemon(), Xdp), (Rig::without_daemon(), Socket)] {
        let client = Setup::client(&rig).transport(|t| t.enable_segmentation_offload(false));
        let first = Pair::with(&rig, client, Setup::server(&rig)).await;
        first.await_stamps().await;
        first.download(10).await;
        first.up.close(0_u8.into(), b"");
        first.down.closed().await;

        let (up, accepted) = first.client.dial((rig.server.v4, PORT)).into_0rtt().ok().unwrap();
        let audit = Audit::start(&up, &first.client, &first.server);
        let receive = async {
            // The early packets are read before their connection exists.
            tokio::time::sleep(Duration::from_millis(50)).await;
            let down = first.server.accept().await.unwrap();
            quic::receive_stream(&down, 100_000).await;
            down
        };
        let ((), down) = tokio::join!(quic::send_stream(&up, 100_000), receive);
        assert!(accepted.await);

        let report = audit.partial();
        let early = report.stamped.iter().filter(|(sent, ..)| sent.level == Level::ZeroRtt);
        assert!(early.count() >= 5 && report.from_source(source) == report.stamped.len());
        assert_eq!(down.stamp_sources().unwrap().none, 0);
    }
}

#[tokio::test]
async fn a_foreign_socket_is_named_though_the_peer_asks_for_nothing() {
    let rig = Rig::without_daemon();
    let server = Setup::server(&rig).stock().build(&rig.server);
    let stock = Setup::client(&rig).stock().build(&rig.client).endpoint;
    let config = ClientConfig::new(Binding::default().client_crypto(quic::client_tls()).unwrap());
    let dial = stock.connect_with(config, (rig.server.v4, PORT).into(), "localhost").unwrap();
    let (up, down) = tokio::join!(dial, server.accept());
    let (up, down) = (up.unwrap(), down.unwrap());
    quic::transfer(&down, &up, LEN).await;
    assert_eq!(up.stamp_obstacle(), Some(Obstacle::ForeignSocket));
}
