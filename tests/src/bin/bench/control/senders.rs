//! Senders that do not fill their window, and peers that both upload, on real connections.

use std::time::{Duration, Instant};

use quicstamp_sim::{self as sim, mbit, secs};
use quicstamp_testbed::{Capacity, Delay, Link, Path, Usage};
use quicstamp_tests::quic::{Control, Uplink};
use quicstamp_tests::{block_on, percentile};

use super::video::{late, stream};
use super::{SETTLING, brief, together};
use crate::Row;

const CONTROLS: [(&str, Control); 3] =
    [("stamps", Control::Stamps), ("ACK times", Control::AckTimes), ("CUBIC", Control::Cubic)];

const SECONDS: f64 = 30.0;

pub(super) fn run() {
    let videos = [
        ("jitter of 15 ms", 0.76, path(12.0, 0.04, |path| path.up.jitter = secs(0.015))),
        ("jitter of 10 ms on 3 Mbit/s", 0.7, path(3.0, 0.04, |path| path.up.jitter = secs(0.01))),
        ("1 Mbit/s at 100 ms", 0.7, path(1.0, 0.1, |_| ())),
        (
            "ACKs delayed by a sawtooth",
            0.76,
            path(12.0, 0.04, |path| path.down.delay = Delay::sawtooth(0.2)),
        ),
    ];
    together(videos, |(name, least_use, path)| video(name, least_use, &path));
    response_after_polls();
    two_way("20 Mbit/s each way", 20.0);
    two_way("20 Mbit/s up and 2 down", 2.0);
}

fn path(megabits: f64, rtt: f64, change: fn(&mut Path)) -> Path {
    let mut path = sim::steady(megabits);
    path.rtt = secs(rtt);
    change(&mut path);
    path
}

fn each<T>(outcomes: &[T], describe: impl Fn(&T) -> String) -> String {
    let named = CONTROLS.iter().zip(outcomes);
    Vec::from_iter(named.map(|((name, _), it)| format!("{name} {}", describe(it)))).join("; ")
}

fn video(name: &str, least_use: f64, path: &Path) {
    let outcomes = together(CONTROLS, |(_, control)| {
        let run = stream(path.clone(), control, secs(SECONDS));
        (run.link.usage(secs(SETTLING)..secs(SECONDS)), run.delay(SETTLING..SECONDS, 95))
    });
    let ours = &outcomes[0].0;
    Row {
        measure: &format!("Video's use, p95 queueing and p95 frame delay: {name}"),
        result: each(&outcomes, |(usage, delay)| format!("{}, {}", brief(usage), late(*delay))),
        target: &format!("{:.0}%, 60 ms", least_use * 100.0),
        met: ours.used >= least_use && ours.p95 <= secs(0.06),
    }
    .print();
}

fn response_after_polls() {
    const RTT: f64 = 0.04;
    let once = |control| {
        block_on(async {
            let uplink = Uplink::new(path(50.0, RTT, |_| ()));
            let flow = uplink.connect(control).await;
            flow.upload(3_000_000).await;
            let polling = Instant::now();
            while polling.elapsed() < secs(1.5) {
                flow.upload(200).await;
            }
            let start = Instant::now();
            flow.upload(200_000).await;
            start.elapsed()
        })
    };
    let medians: [Duration; 3] =
        CONTROLS.map(|(_, control)| percentile((0..5).map(|_| once(control)), 50));
    let [stamps, ack_times, cubic] = medians;
    Row {
        measure: "200 kB on 50 Mbit/s, after 3 MB and then 1.5 s of polls",
        result: each(&medians, |time| format!("{} ms", time.as_millis())),
        target: "one round trip more than CUBIC",
        met: stamps.max(ack_times) <= cubic + secs(RTT),
    }
    .print();
}

fn two_way(name: &str, megabits_down: f64) {
    let outcomes = together(CONTROLS, |(_, control)| {
        let mut path = sim::steady(20.0);
        path.down.link = Link::new(Capacity::steady(mbit(megabits_down)), path.up.link.queue);
        block_on(async {
            let uplink = Uplink::with_server(path, control);
            let flow = uplink.saturate(control).await;
            flow.start_download().await;
            let up = uplink.measure(SETTLING, SECONDS).await;
            let down = uplink.path().down.link.usage(secs(SETTLING)..secs(SECONDS));
            [up, down]
        })
    });
    let has_half = |both: &[Usage; 2]| both.iter().all(|usage| usage.used >= 0.5);
    Row {
        measure: &format!("Use and p95 queueing, up and down, while both peers upload: {name}"),
        result: each(&outcomes, |both| both.each_ref().map(brief).join(" and ")),
        target: "half of each link, with stamps and on ACK times",
        met: outcomes[..2].iter().all(has_half),
    }
    .print();
}
