//! What the binding relies on in quinn, and the ways in which the two could hurt each other.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use quicstamp_client::Source::Xdp;
use quicstamp_proto::frame::Frame;
use quicstamp_quic::{Reserve, Timestamps};
use quicstamp_tests::quic::{self, Fate, Pair, Setup, Tap};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, until};
use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn::{FrameStats, TransportConfig};
use tokio::time::sleep;

fn fixed_mtu(setup: Setup) -> Setup {
    setup.transport(|transport| transport.mtu_discovery_config(None))
}

fn wide_open(transport: &mut TransportConfig) -> &mut TransportConfig {
    let mut congestion = CubicConfig::default();
    congestion.initial_window(100 << 20);
    transport.congestion_controller_factory(Arc::new(congestion)).mtu_discovery_config(None)
}

/// Sends `count` packets before the server, which shares this thread, can read any.
fn burst(pair: &Pair, count: usize) {
    (0..count).for_each(|_| pair.up.send_datagram(vec![0; 700].into()).unwrap());
}

/// The server's largest and safe datagram sizes, with and without a stamp waiting.
async fn datagram_sizes(pair: &Pair) -> (BTreeSet<usize>, BTreeSet<usize>) {
    let mut sizes = Vec::new();
    for _ in 0..8 {
        burst(pair, 1);
        pair.down.read_datagram().await.unwrap();
        sizes.push((
            pair.down.max_datagram_size().unwrap(),
            pair.down.safe_datagram_size().unwrap(),
        ));
        sleep(Duration::from_millis(40)).await;
        sizes.push((
            pair.down.max_datagram_size().unwrap(),
            pair.down.safe_datagram_size().unwrap(),
        ));
    }
    sizes.into_iter().unzip()
}

#[tokio::test]
async fn the_largest_datagram_moves_only_without_turns_and_the_safe_size_never() {
    for turns in [true, false] {
        let rig = Rig::with_daemon();
        let server = Setup { turns, ..fixed_mtu(Setup::server(&rig)) };
        let pair = Pair::with(&rig, Setup::client(&rig), server).await;
        let (largest, safe) = datagram_sizes(&pair).await;
        assert_eq!(largest.len() == 1, turns);
        assert_eq!(safe, [largest.last().unwrap() - 256].into());
        pair.audited_upload(500_000).await.all_from(Xdp);
    }
}

#[tokio::test]
async fn a_constant_reserve_keeps_the_largest_datagram_still() {
    let rig = Rig::with_daemon();
    let server = fixed_mtu(Setup::server(&rig))
        .config(|config| config.reserve(Reserve::constant(200).unwrap()));
    let pair = Pair::with(&rig, Setup::client(&rig), server).await;
    let (largest, safe) = datagram_sizes(&pair).await;
    assert_eq!((largest.len(), &largest), (1, &safe));
    pair.audited_upload(500_000).await.all_from(Xdp);
    pair.download(500_000).await;
}

#[tokio::test]
async fn datagrams_of_the_safe_size_survive_a_full_reserve_and_migration() {
    let rig = Rig::with_daemon();
    let pair = Pair::with(
        &rig,
        Setup::client(&rig).transport(wide_open),
        fixed_mtu(Setup::server(&rig)).without_turns(),
    )
    .await;
    pair.upload(10).await;
    let safe = pair.down.safe_datagram_size().unwrap();
    pair.client.migrate(&rig.client);
    burst(&pair, 400);
    for _ in 0..400 {
        pair.down.read_datagram().await.unwrap();
        pair.down.send_datagram(vec![1; safe].into()).unwrap();
    }
    for _ in 0..400 {
        assert_eq!(pair.up.read_datagram().await.unwrap().len(), safe);
    }
}

#[tokio::test]
async fn the_safe_size_holds_from_zero_rtt_on() {
    let rig = Rig::without_daemon();
    let client = fixed_mtu(Setup::client(&rig))
        .config(|config| config.reserve(Reserve::constant(100).unwrap()));
    let first = Pair::with(&rig, client, Setup::server(&rig)).await;
    first.download(10).await;
    let (up, _) = first.client.dial((rig.server.v4, PORT)).into_0rtt().ok().unwrap();
    let early = up.safe_datagram_size().unwrap();
    up.send_datagram(vec![0; early].into()).unwrap();
    assert_eq!(first.server.accept().await.unwrap().read_datagram().await.unwrap().len(), early);
    assert!(early <= up.safe_datagram_size().unwrap());
}

#[tokio::test]
async fn acks_alone_leave_no_reserve() {
    let rig = Rig::with_daemon();
    let server = fixed_mtu(Setup::server(&rig)).without_turns();
    let pair = Pair::with(&rig, Setup::client(&rig), server).await;
    pair.download(100_000).await;
    assert!(pair.client.tap.sent().iter().any(|sent| !sent.elicits_ack));
    let full = pair.down.safe_datagram_size().unwrap() + 256;
    until("the reserve has cleared", || pair.down.max_datagram_size() == Some(full)).await;
}

#[tokio::test]
async fn one_ack_for_many_packets_brings_all_their_stamps() {
    let rig = Rig::with_daemon();
    rig.merge_at_server(Some(Duration::from_millis(2))).unwrap();
    let pair =
        Pair::with(&rig, Setup::client(&rig).transport(wide_open), Setup::server(&rig)).await;
    let audit = pair.audit_upload();
    burst(&pair, 150);
    until("all have arrived", || pair.down.stats().frame_rx.datagram == 150).await;
    let report = audit.complete().await.all_from(Xdp);
    let largest_ack =
        report.stamped.chunk_by(|a, b| a.2.acked == b.2.acked).map(<[_]>::len).max().unwrap();
    assert!(largest_ack > 32, "{largest_ack}");
}

#[tokio::test]
async fn a_huge_ack_fits_beside_the_largest_reserve() {
    let rig = Rig::with_daemon();
    let server = fixed_mtu(Setup::server(&rig))
        .config(|config| config.reserve(Reserve::constant(256).unwrap()));
    let pair = Pair::with(&rig, Setup::client(&rig).transport(wide_open), server).await;
    pair.client
        .wire
        .impair(|number| if number < 600 && number % 2 == 0 { Fate::Lose } else { Fate::Pass });
    let audit = pair.audit_upload();
    burst(&pair, 600);
    pair.upload(100_000).await;
    assert!(pair.server.tap.sent().iter().any(|sent| sent.ack_ranges == 64 && sent.reserve == 256));
    audit.partial();
}

#[test]
fn the_hook_knows_every_frame_that_quinn_counts() {
    let name = |ty: u16| {
        let frame = [&(0x4000 | ty).to_be_bytes()[..], &[0; 32]].concat();
        Some(Frame::parse(&frame).ok()??.name)
    };
    let known: BTreeSet<_> = (0..0x4000).filter_map(name).collect();
    let counted = format!("{:#?}", FrameStats::default());
    let counted: Vec<_> =
        counted.lines().filter_map(|line| Some(line.trim().split_once(':')?.0)).collect();
    assert!(counted.len() > 20);
    for name in counted {
        assert!(known.contains(name.trim_end_matches("_BIDI").trim_end_matches("_UNI")), "{name}");
    }
}

#[tokio::test]
async fn a_ticket_from_a_server_that_has_changed() {
    for extension_first in [true, false] {
        let rig = Rig::with_daemon();
        let (mut old, mut new) = (Setup::server(&rig), Setup::server(&rig));
        (new.address, new.server_tls) = ((rig.server.v4, PORT + 1).into(), old.server_tls.clone());
        if extension_first {
            new.binding = None
        } else {
            old.binding = None
        }
        let first = Pair::with(&rig, Setup::client(&rig), old).await;
        first.download(10).await;

        let new = new.build(&rig.server);
        let (up, accepted) = first.client.dial((rig.server.v4, PORT + 1)).into_0rtt().ok().unwrap();
        let down = new.accept().await.unwrap();
        assert!(accepted.await);
        for _ in 0..10 {
            quic::transfer(&down, &up, 100).await;
        }
        assert_eq!(up.timestamp_stats().unwrap().timestamps_sent > 0, !extension_first);
    }
}

#[tokio::test]
async fn each_connection_reaches_its_own_session_and_the_exporter_still_works() {
    let rig = Rig::with_daemon();
    let busy = Pair::new(&rig).await;
    let (idle, _idle_down) =
        tokio::join!(busy.client.dial((rig.server.v4, PORT)), busy.server.accept());
    let idle = idle.unwrap();
    busy.upload(500_000).await;
    assert!(busy.up.timestamp_stats().unwrap().timestamps_received > 300);
    assert!(idle.timestamp_stats().unwrap().timestamps_received < 30);

    let export = |connection: &quinn::Connection| {
        let mut secret = [0; 32];
        connection
            .export_keying_material(&mut secret, b"label", b"context")
            .map(|()| secret)
            .unwrap()
    };
    assert_eq!(export(&busy.up), export(&busy.down));
    assert_ne!(export(&busy.up), export(&idle));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_controller_is_built_right_after_its_session_and_again_on_migration() {
    /// Logs how many sessions had started when each controller was built, and on which thread.
    #[derive(Default)]
    struct Factory(OnceLock<Tap>, Mutex<Vec<(usize, ThreadId)>>);
    impl ControllerFactory for Factory {
        fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
            self.1.lock().unwrap().push((self.0.wait().sessions(), thread::current().id()));
            Arc::new(CubicConfig::default()).build(now, mtu)
        }
    }

    let rig = Rig::with_daemon();
    let factory = Arc::new(Factory::default());
    let server = Setup::server(&rig)
        .transport(|t| t.congestion_controller_factory(factory.clone()))
        .build(&rig.server);
    factory.0.get_or_init(|| server.tap.clone());
    let pair =
        Pair::connect(Setup::client(&rig).build(&rig.client), server, (rig.server.v6, PORT)).await;
    assert_eq!(*factory.1.lock().unwrap(), [(1, thread::current().id())]);
    pair.upload(10).await;
    pair.client.migrate(&rig.client);
    pair.upload(10).await;
    assert_eq!(factory.1.lock().unwrap().len(), 2);
}

#[tokio::test]
async fn stamps_ride_on_acks_and_wake_no_idle_connection() {
    let rig = Rig::with_daemon();
    let pair =
        Pair::with(&rig, fixed_mtu(Setup::client(&rig)), fixed_mtu(Setup::server(&rig))).await;
    pair.audited_upload(10).await;
    sleep(Duration::from_millis(300)).await;

    let (before, mut feed) = (pair.server.tap.sent().len(), pair.up.feed(1).unwrap());
    burst(&pair, 1);
    assert!(feed.next().await.unwrap().size > 700);
    sleep(Duration::from_millis(300)).await;
    assert!(
        pair.server.tap.sent()[before..]
            .iter()
            .all(|sent| !sent.elicits_ack && sent.ack_ranges > 0)
    );
}
