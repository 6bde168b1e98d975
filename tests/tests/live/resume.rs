//! Careful Resume on real connections, over an emulated path.

use std::sync::Arc;
use std::time::Duration;

use quicstamp_proto::frame::Frame;
use quicstamp_quic::Rate;
use quicstamp_quic::estimate::Phase;
use quicstamp_quic::path_data::{Bdp, PathData};
use quicstamp_quic::resume::{Cache, Keys, PathSharing, Resumption};
use quicstamp_tests::quic::{self, Cipher, End, Route};
use quicstamp_tests::resume::{Means, SERVER, bandwidth, forged, kept};
use quicstamp_tests::{Rig, until};

const RTT: Duration = Duration::from_millis(80);
const HOUR: Duration = Duration::from_secs(3600);

/// A client that has downloaded once, over 30 Mbit/s.
struct Known {
    client: End,
    server: End,
    cache: Arc<Cache>,
    cipher: Cipher,
    frame: PathData,
    route: Route,
    rig: Rig,
}

impl Known {
    async fn new(means: Means, lifetime: Duration) -> Self {
        let (rig, cache, cipher) = (Rig::without_daemon(), Arc::default(), Cipher::default());
        let client = means.client(&rig, &cache).cipher(cipher).build(&rig.client);
        let server = means.server(&rig, lifetime).build(&rig.server);
        let route = Route::new(&rig, 2, 30, RTT);
        assert_eq!(route.download(&client, &server, 1_500_000).await.1.jump, None);
        Self { client, server, frame: kept(&cache), cache, cipher, route, rig }
    }

    async fn return_over(&self, route: &Route, frame: &PathData, len: usize) -> Resumption {
        self.cache.insert(SERVER, frame);
        route.download(&self.client, &self.server, len).await.1
    }

    async fn resume(&self, len: usize) -> Resumption {
        self.return_over(&self.route, &self.frame, len).await
    }
}

#[tokio::test]
async fn only_what_the_server_sent_to_this_address_makes_it_jump() {
    for means in Means::ALL {
        let known = Known::new(means, HOUR).await;
        let elsewhere = Route::new(&known.rig, 3, 30, RTT);
        let shorter = Route::new(&known.rig, 2, 30, RTT / 8);
        for (route, frame) in [
            (&known.route, &forged(&known.frame)),
            (&elsewhere, &known.frame),
            (&shorter, &known.frame),
        ] {
            assert_eq!(known.return_over(route, frame, 100_000).await.jump, None, "{means:?}");
        }
        let Resumption { phase, jump, retreated, .. } = known.resume(600_000).await;
        assert_eq!((phase, retreated), (Phase::Normal, false));
        assert!(jump.unwrap() <= bandwidth(&known.frame).bytes_in(RTT * 5 / 4) / 2);
    }
}

/// picoquic returns a frame with this lifetime, whatever it was sent.
fn as_picoquic_returns(frame: &PathData) -> PathData {
    let PathData::Bdp(bdp) = frame else { panic!("{frame:?}") };
    let lifetime = Duration::from_millis(86_400_000_000);
    PathData::Bdp(Bdp::new(lifetime, bdp.bandwidth(), bdp.rtt(), bdp.client()))
}

#[tokio::test]
async fn a_returned_lifetime_neither_spoils_a_frame_nor_prolongs_it() {
    for (lifetime, has_expired) in [(HOUR, false), (Duration::from_secs(2), true)] {
        let known = Known::new(Means::Bdp, lifetime).await;
        tokio::time::sleep(lifetime * u32::from(has_expired)).await;
        let frame = as_picoquic_returns(&known.frame);
        assert_eq!(
            known.return_over(&known.route, &frame, 600_000).await.jump.is_none(),
            has_expired
        );
    }
}

#[tokio::test]
async fn what_has_expired_is_ignored() {
    for means in Means::ALL {
        let known = Known::new(means, Duration::from_secs(3)).await;
        tokio::time::sleep(Duration::from_secs(3)).await;
        assert_eq!(known.resume(100_000).await.jump, None, "{means:?}");
    }
}

#[tokio::test]
async fn a_path_that_has_shrunk_brings_a_retreat_and_voids_what_was_saved() {
    for means in Means::ALL {
        let known = Known::new(means, HOUR).await;
        known.route.0.set_rate(Rate::from_bps(2_500_000));
        let Resumption { phase, retreated, .. } = known.resume(400_000).await;
        assert_eq!((phase, retreated), (Phase::Normal, true), "{means:?}");
        assert_eq!(known.resume(60_000).await.jump, None);
    }
}

#[tokio::test]
async fn the_frame_goes_in_0_rtt() {
    for means in Means::ALL {
        let known = Known::new(means, HOUR).await;
        let (up, accepted) = known.client.dial(known.route.0.address).into_0rtt().ok().unwrap();
        up.send_datagram("early".into()).unwrap();
        let (down, _) = known
            .server
            .endpoint
            .accept()
            .await
            .unwrap()
            .accept()
            .unwrap()
            .into_0rtt()
            .ok()
            .unwrap();
        until("the frame has come", || {
            !known.cipher.sent(false).is_empty() && down.stats().frame_rx.datagram == 1
        })
        .await;
        let first_frames = known.cipher.sent(false);
        let first_frames =
            first_frames.iter().map(|payload| Frame::parse(payload).unwrap().unwrap().bytes);
        assert!(first_frames.into_iter().any(|frame| frame == known.frame.encode()));
        quic::transfer(&down, &up, 400_000).await;
        assert!(accepted.await && down.resumption().unwrap().jump.is_some(), "{means:?}");
    }
}

#[tokio::test]
async fn another_server_with_the_key_file_resumes_from_a_cache_file() {
    let rig = Rig::without_daemon();
    let route = Route::new(&rig, 2, 30, RTT);
    for (len, jumps) in [(1_500_000, false), (300_000, true)] {
        let rotated = Rig::run(&rig.server, rig.quicstamp(&["rotate-key"]).arg(rig.path("keys")));
        assert!(rotated.unwrap().contains("now signs"));
        let (keys, cache) =
            (Keys::open(rig.path("keys")).unwrap(), Arc::new(Cache::open(rig.path("cache"))));
        let server = Means::Recall
            .server(&rig, HOUR)
            .config(|config| config.keys(keys.into()))
            .build(&rig.server);
        let client = Means::Recall.client(&rig, &cache).build(&rig.client);
        assert_eq!(route.download(&client, &server, len).await.1.jump.is_some(), jumps);
        cache.save().unwrap();

        let witness = Arc::downgrade(&server.witness);
        drop((server, client));
        until("the port is free", || witness.strong_count() == 0).await;
    }
}

#[tokio::test]
async fn on_noq() {
    for means in Means::ALL {
        let (rig, cache) = (Rig::without_daemon(), Arc::default());
        let client = means.client(&rig, &cache).build_noq(&rig.client, true);
        let server = means.server(&rig, HOUR).build_noq(&rig.server, true);
        let route = Route::new(&rig, 2, 30, RTT);
        for (len, jumps) in [(1_500_000, false), (400_000, true)] {
            let (up, down) =
                tokio::join!(quic::noq::dial(&client, route.0.address), quic::noq::accept(&server));
            quic::noq::transfer(&down, &up, len).await;
            assert_eq!(down.resumption().unwrap().jump.is_some(), jumps, "{means:?}");
        }
    }
}
