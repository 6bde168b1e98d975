//! BDP frames and congestion data on real connections.

use std::collections::BTreeSet;
use std::time::Duration;

use quicstamp_quic::path_data::{EnableBdp, NetworkType, PathData, Roles, Statistic};
use quicstamp_quic::resume::PathSharing;
use quicstamp_quic::{Feed, Rate};
use quicstamp_tests::quic::{self, Cipher, Fate, Pair, Setup, drain};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, Testbed};

const ALL_ROLES: [Roles; 4] = [Roles::CONSUME, Roles::CACHE, Roles::CONSIDER, Roles::SHARE];

fn with_everything(setup: Setup, interval: Duration) -> Setup {
    let roles = ALL_ROLES.into_iter().fold(Roles::NONE, |all, role| all | role);
    Setup { careful_resume: true, ..setup }
        .config(|config| config.congestion_data(roles).statistics_interval(interval))
}

fn statistics(feed: &mut Feed<PathData>) -> Vec<Vec<Statistic>> {
    let of = |data| {
        if let PathData::Congestion(data) = data { data.statistics() } else { panic!("{data:?}") }
    };
    drain(feed).into_iter().map(of).collect()
}

#[tokio::test]
async fn both_are_off_until_asked_for() {
    let rig = Rig::without_daemon();
    let client = with_everything(Setup::client(&rig), Duration::ZERO)
        .config(|config| config.enable_bdp(EnableBdp::Receive));
    let pair = Pair::with(&rig, client, Setup::server(&rig).resuming()).await;
    let mut feed = pair.up.path_data(10).unwrap();
    pair.download(2_000_000).await;
    pair.upload(2_000_000).await;
    assert!(feed.try_next().is_none() && pair.down.path_data(10).is_none());
}

#[tokio::test]
async fn a_client_reads_bdp_frames_if_it_has_asked_for_them() {
    use EnableBdp::{Receive, ReceiveAndReturn, Return};
    for (value, receives) in [(ReceiveAndReturn, true), (Return, false), (Receive, true)] {
        let rig = Rig::without_daemon();
        Rig::shape(&rig.server, Testbed::INTERFACE, 20, 1_000_000);
        let [client, server] = [Setup::client(&rig), Setup::server(&rig)].map(|setup| {
            Setup { careful_resume: true, ..setup }.config(|config| config.enable_bdp(value))
        });
        let pair = Pair::with(&rig, client, server).await;
        let mut feed = pair.up.path_data(1).unwrap();
        pair.download(500_000).await;
        match feed.try_next() {
            Some(PathData::Bdp(bdp)) if receives => {
                assert_eq!((bdp.client(), bdp.lifetime().as_secs()), (rig.client.v4.into(), 3600));
                assert!((5_000_000..25_000_000).contains(&bdp.bandwidth().bps()), "{bdp:?}");
            }
            other => assert!(other.is_none() && !receives),
        }
    }
}

#[tokio::test]
async fn all_17_statistics_come_while_the_connection_is_active_and_none_while_it_is_idle() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.server, Testbed::INTERFACE, 20, 1_000_000);
    let interval = Duration::from_millis(50);
    let server = with_everything(Setup::server(&rig), interval)
        .transport(|transport| transport.keep_alive_interval(Some(Duration::from_millis(20))));
    let pair = Pair::with(&rig, with_everything(Setup::client(&rig), interval), server).await;
    let mut feed = pair.up.path_data(1000).unwrap();
    let supplied = [
        Statistic::NetworkType(NetworkType::Wired),
        Statistic::InputRate(Rate::from_bps(9000)),
        Statistic::BufferLength(7),
    ];
    assert!(
        supplied.iter().all(|statistic| pair.down.supply_statistic(statistic.clone()).is_some())
    );
    assert_eq!(pair.down.supply_statistic(Statistic::MaxInFlight(1)), None);
    pair.download(1_500_000).await;

    let frames = statistics(&mut feed);
    assert!(frames.len() >= 4);
    assert_eq!(BTreeSet::from_iter(frames.iter().flatten().map(Statistic::code)).len(), 17);
    let count = |statistic| frames.iter().filter(|frame| frame.contains(statistic)).count();
    assert!(count(&supplied[0]) == frames.len() && count(&supplied[2]) <= 1);
    let Statistic::PathTuple(path) = frames[0][1] else { panic!("{:?}", frames[0]) };
    let client = (rig.client.v4, pair.client.endpoint.local_addr().unwrap().port());
    assert_eq!((path.local, path.remote), ((rig.server.v4, PORT).into(), client.into()));

    // Keep-alives take out what was due at the end.
    tokio::time::sleep(interval * 6).await;
    drain(&mut feed);
    tokio::time::sleep(interval * 6).await;
    assert_eq!(feed.try_next(), None);
}

#[tokio::test]
async fn statistics_follow_a_client_that_migrates_and_flow_both_ways() {
    let rig = Rig::without_daemon();
    let [client, server] = [Setup::client(&rig), Setup::server(&rig)]
        .map(|setup| with_everything(setup, Duration::ZERO));
    let pair = Pair::with(&rig, client, server).await;
    let [mut at_client, mut at_server] =
        [&pair.up, &pair.down].map(|end| end.path_data(1).unwrap());
    pair.client.migrate(&rig.client);
    pair.upload(500_000).await;
    assert_eq!(statistics(&mut at_server).len(), 1);
    pair.download(500_000).await;
    let Statistic::PathTuple(path) = statistics(&mut at_client)[0][1] else { panic!() };
    assert_eq!(path.remote.port(), pair.client.endpoint.local_addr().unwrap().port());
}

#[tokio::test]
async fn a_lost_frame_is_followed_by_a_fresh_one() {
    let (rig, cipher) = (Rig::without_daemon(), Cipher::default());
    let interval = Duration::from_millis(500);
    let client = with_everything(Setup::client(&rig).cipher(cipher), interval);
    let pair = Pair::with(&rig, client, with_everything(Setup::server(&rig), interval)).await;
    let mut feed = pair.down.path_data(10).unwrap();
    tokio::time::sleep(interval).await;
    // The ACK of this makes a frame due, and the next packet takes it.
    pair.upload(10).await;
    pair.client.wire.impair(|count| if count == 1 { Fate::Lose } else { Fate::Pass });
    pair.upload(5000).await;
    pair.upload(10).await;

    let sent: Vec<_> =
        cipher.sent(true).iter().filter_map(|payload| PathData::parse(payload).unwrap()).collect();
    assert!(sent.len() >= 2 && sent[0] != sent[1], "{sent:?}");
    assert_eq!(feed.try_next().as_ref(), Some(&sent[1]));
}

#[tokio::test]
async fn on_noq() {
    let rig = Rig::without_daemon();
    let client = with_everything(Setup::client(&rig), Duration::ZERO).build_noq(&rig.client, false);
    let server = with_everything(Setup::server(&rig), Duration::ZERO).build_noq(&rig.server, false);
    let (up, down) =
        tokio::join!(quic::noq::dial(&client, (rig.server.v4, PORT)), quic::noq::accept(&server));
    let mut feed = up.path_data(1000).unwrap();
    quic::noq::transfer(&down, &up, 1_000_000).await;
    // One frame has only what was measured in its period, which may be an instant.
    let frames = statistics(&mut feed);
    assert!(frames.iter().any(|frame| frame.len() >= 12), "{frames:?}");
}
