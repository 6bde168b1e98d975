//! The real-time example on a link that steps, to a receiver that stalls.

#[path = "../../../../timestamp-user/cli/examples/realtime/sender.rs"]
mod sender;

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use quicstamp_tests::quic::{Audit, Setup};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, Testbed, block_on, percentile};
use tokio::runtime::Builder;
use tokio::time::sleep;

use crate::Row;

const STEPS: [u32; 3] = [20, 5, 20];
const STEP: Duration = Duration::from_secs(30);
const STALL: Duration = Duration::from_millis(30);

struct Outcome {
    used: f64,
    text: String,
    p95: Duration,
}

pub(crate) fn run() {
    let [xdp, user] = thread::scope(|scope| {
        [false, true]
            .map(|late| scope.spawn(move || block_on(stream(late))))
            .map(|run| run.join().unwrap())
    });
    Row {
        measure: "Google Congestion Control on a link of 20, 5 and 20 Mbit/s, to a receiver that stalls",
        result: format!("XDP stamps: {}\n    user-space stamps: {}", xdp.text, user.text),
        target: "80% use and under 30 ms with XDP stamps",
        met: xdp.used >= 0.8 && xdp.p95 < Duration::from_millis(30),
    }
    .print();
}

/// The figures come from the XDP stamps at the receiver, whichever the sender is told.
async fn stream(late: bool) -> Outcome {
    let rig = Rig::with_daemon();
    let receiving = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let server = {
        let _inside = receiving.enter();
        Setup::server(&rig).build(&rig.server)
    };
    server.witness.late.store(late, Relaxed);
    let endpoint = server.endpoint.clone();
    receiving.spawn(async move {
        let connection = endpoint.accept().await.unwrap().await.unwrap();
        while connection.read_datagram().await.is_ok() {}
    });
    receiving.spawn(async {
        for pause in [300, 1100, 700, 500, 900].into_iter().cycle() {
            sleep(Duration::from_millis(pause)).await;
            thread::sleep(STALL);
        }
    });

    let client = Setup { transport: sender::transport(), ..Setup::client(&rig) }.build(&rig.client);
    let connection = client.dial((rig.server.v4, PORT)).await.unwrap();
    let (mut audit, start) = (Audit::start(&connection, &client, &server), Instant::now());
    let steps = async {
        for (index, megabits) in (1..).zip(STEPS) {
            // 200 ms of queue.
            Rig::shape(&rig.client, Testbed::INTERFACE, megabits, megabits * 25_000);
            tokio::time::sleep_until((start + STEP * index).into()).await;
        }
    };
    let ((), sent) = tokio::join!(steps, sender::send(&connection, STEP * 3, |_, _| ()));
    sent.unwrap();
    receiving.shutdown_background();

    let (mut bits, mut delays) = ([0.0; 4], Vec::new());
    for (sent, seen, sample) in audit.report().stamped {
        let arrived = Instant::from(seen.stamp.unwrap().time);
        bits[(arrived - start).div_duration_f64(STEP) as usize] += (sent.size + 42) as f64 * 8.0;
        delays.push(arrived - sample.sent);
    }
    let offered = STEPS.map(|megabits| f64::from(megabits) * 1e6 * STEP.as_secs_f64());
    let (used, p95) =
        (bits[..3].iter().sum::<f64>() / offered.iter().sum::<f64>(), percentile(delays, 95));
    let each =
        [0, 1, 2].map(|step| format!("{:.0}%", bits[step] / offered[step] * 100.0)).join(", ");
    Outcome {
        used,
        p95,
        text: format!("{:.1}% use ({each}), p95 queueing delay {p95:.1?}", used * 100.0),
    }
}
