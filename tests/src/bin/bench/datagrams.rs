//! Datagrams of the largest size beside plain quinn, and what a lost ACK costs. No daemon runs.

use std::time::{Duration, Instant};

use quicstamp_tests::quic::{Fate, Pair, Route, Setup};
use quicstamp_tests::{Rig, block_on, until};
use tokio::time::sleep;

use crate::Row;
use crate::spread::{Rounds, Spread};

const COUNT: u64 = 3000;
const RTT: Duration = Duration::from_millis(20);

pub(crate) fn run() {
    let mut shares = Vec::new();
    let rounds = Rounds::<2>::run(11, |contender| {
        let (time, share) = block_on(flood(contender == 1, |_| Fate::Pass));
        shares.extend(share);
        time.as_secs_f64()
    });
    let (ratio, share) = (rounds.ratio(1, 0), Spread::of(shares));
    Row {
        measure: "3,000 full datagrams one way, while the peer sends 60 B every 20 ms",
        result: format!(
            "{ratio} times plain quinn's {:.2} s; {share}% have a sample",
            rounds.median(0)
        ),
        target: "as on plain quinn, and 99%",
        met: ratio.median < 1.1 && share.median >= 99.0,
    }
    .print();

    let lossy = |number| if number % 10 == 0 { Fate::Lose } else { Fate::Pass };
    let share = Spread::of((0..11).filter_map(|_| block_on(flood(true, lossy)).1));
    println!("The same, with a tenth of the ACKs lost\n    {share:.1}% have a sample");
}

/// Returns the time until all have arrived, and the percentage with a sample.
async fn flood(is_bound: bool, acks: fn(u64) -> Fate) -> (Duration, Option<f64>) {
    let rig = Rig::without_daemon();
    let route = Route::new(&rig, 1, 100_000, RTT);
    let [client, server] = [Setup::client(&rig), Setup::server(&rig)]
        .map(|setup| if is_bound { setup } else { setup.stock() }.build(&rig.server));
    let pair = Pair::connect(client, server, route.0.address).await;
    until("the MTU is known", || pair.up.max_datagram_size() > Some(1400)).await;
    pair.server.wire.impair(acks);

    let (audit, start) = (is_bound.then(|| pair.audit_upload()), Instant::now());
    let datagram = bytes::Bytes::from(vec![0; pair.up.max_datagram_size().unwrap()]);
    let send = async {
        for _ in 0..COUNT {
            pair.up.send_datagram_wait(datagram.clone()).await.unwrap();
        }
        until("all have arrived", || pair.down.stats().frame_rx.datagram == COUNT).await;
    };
    let chatter = async {
        loop {
            pair.down.send_datagram(vec![0; 60].into()).unwrap();
            sleep(RTT).await;
        }
    };
    tokio::select! {
        () = send => {}
        () = chatter => {}
    }
    let time = start.elapsed();
    let Some(audit) = audit else {
        return (time, None);
    };
    let report = audit.settle().await;
    (time, Some(100.0 * report.stamped.len() as f64 / report.sent as f64))
}
