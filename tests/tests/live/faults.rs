//! No stamp is wrong under contention, a flood or replays.

use std::hash::{BuildHasher, RandomState};

use quicstamp_client::Source;
use quicstamp_tests::quic::{Crowd, Fate, Pair, Setup, Tally};
use quicstamp_tests::udp::{PORT, packet, sender};
use quicstamp_tests::{Rig, stress};

#[test]
fn a_reader_that_the_program_laps_sees_no_wrong_stamp() {
    let outcome = stress::run(3_000_000);
    assert!(outcome.wrong == 0 && outcome.hits > 10_000 && outcome.lapped > 10_000, "{outcome:?}");
}

#[tokio::test]
async fn a_flood_of_random_connection_ids_leaves_a_connection_exact() {
    let rig = Rig::with_daemon();
    let (pair, flooder, ids) = (Pair::new(&rig).await, sender(&rig), RandomState::new());
    let flood = async {
        for count in 0..100_000 {
            flooder.send_to(&packet(ids.hash_one(count), 60), (rig.server.v4, PORT)).unwrap();
            if count % 16 == 0 {
                tokio::task::yield_now().await;
            }
        }
    };
    let audit = pair.audit_upload();
    tokio::select! {
        () = flood => {}
        () = async { loop { pair.upload(100_000).await } } => {}
    }
    assert!(audit.complete().await.all_from(Source::Xdp).stamped.len() > 1000);
    assert!(rig.status().counters.shared_ring > 90_000);
}

#[tokio::test]
async fn replays_change_no_stamp() {
    let rig = Rig::with_daemon();
    // So shallow that the oldest replays get a new stamp, which must not count either.
    let server = Setup { listener: rig.options().depth(512).clone(), ..Setup::server(&rig) };
    let pair = Pair::with(&rig, Setup::client(&rig), server).await;
    pair.client.wire.impair(|count| Fate::Repeat([0, 50, 200, 1000][count as usize % 4]));
    let report = pair.audited_upload(4_000_000).await.all_from(Source::Xdp);
    assert!(report.seen().filter(|seen| seen.copies == 2).count() > 2000);
}

#[tokio::test]
async fn more_connections_than_rings_are_all_exact() {
    let rig = Rig::with_daemon();
    let (client, server) =
        (Setup::client(&rig).build(&rig.client), Setup::server(&rig).build(&rig.server));
    let crowd = Crowd::gather(&client, &server, (rig.server.v4, PORT).into(), 100).await;
    crowd.chatter(5000, 4000, 1).await;
    let mut tally = Tally::default();
    crowd.disperse(&mut tally).await;
    assert!(tally.wrong == 0 && tally.stamped > tally.sent * 9 / 10, "{tally:?}");
}
