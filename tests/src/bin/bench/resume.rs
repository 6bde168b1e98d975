//! A 4 MB download over 50 Mbit/s and a 300 ms RTT, cold and resumed.

use std::sync::Arc;
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_quic::resume::Cache;
use quicstamp_tests::quic::Route;
use quicstamp_tests::resume::{Means, SERVER, bandwidth, forged, kept};
use quicstamp_tests::{Rig, block_on};

use crate::Row;

const SIZE: usize = 4_000_000;
const RTT: Duration = Duration::from_millis(300);

/// Outlasts all cases but the last.
const LIFETIME: Duration = Duration::from_secs(25);

pub(crate) fn run() {
    for means in Means::ALL {
        block_on(cases(means));
    }
}

async fn cases(means: Means) {
    let (rig, cache) = (Rig::without_daemon(), Arc::<Cache>::default());
    let client = means.client(&rig, &cache).build(&rig.client);
    let server = means.server(&rig, LIFETIME).build(&rig.server);
    let [home, away, third] = [2, 3, 4].map(|host| Route::new(&rig, host, 50, RTT));
    let download = async |route: &Route, frame: Option<&_>, size| {
        cache.forget(SERVER);
        frame.into_iter().for_each(|frame| cache.insert(SERVER, frame));
        let (time, resumption) = route.download(&client, &server, size).await;
        (time.as_secs_f64(), resumption)
    };

    // At another address, so that the retreat below does not void it.
    download(&third, None, SIZE).await;
    let ageing = kept(&cache);
    let aged = tokio::time::sleep(LIFETIME);

    let (cold, _) = download(&home, None, SIZE).await;
    let frame = kept(&cache);
    let (resumed, _) = download(&home, Some(&frame), SIZE).await;
    Row {
        measure: &format!("Resumed by {means:?}, against a cold start"),
        result: format!(
            "{:.2} times faster ({resumed:.2} s and {cold:.2} s; {} was saved)",
            cold / resumed,
            bandwidth(&frame)
        ),
        target: "1.5 times",
        met: cold / resumed >= 1.5,
    }
    .print();

    let frame = kept(&cache);
    let mut jumps = vec![download(&home, Some(&forged(&frame)), SIZE / 20).await.1.jump];
    jumps.push(download(&away, Some(&frame), SIZE / 20).await.1.jump);

    home.0.set_rate(Rate::from_bps(5_000_000));
    let (resumed, resumption) = download(&home, Some(&frame), SIZE).await;
    let (cold, _) = download(&home, None, SIZE).await;
    Row {
        measure: &format!("Resumed by {means:?} after the path shrank to a tenth"),
        result: format!(
            "{:.2} times as long ({resumed:.2} s and {cold:.2} s); safe retreat entered: {}",
            resumed / cold,
            resumption.retreated
        ),
        target: "safe retreat, and 1.2 times",
        met: resumption.retreated && resumed / cold <= 1.2,
    }
    .print();

    aged.await;
    jumps.push(download(&third, Some(&ageing), SIZE / 20).await.1.jump);
    let count = jumps.iter().flatten().count();
    Row {
        measure: &format!("Forged, moved and expired data by {means:?}"),
        result: format!("{count} jumps in {}", jumps.len()),
        target: "none",
        met: count == 0,
    }
    .print();
}
