//! The real-time example: how fast its rate follows a link, and how late its frames are.

#[path = "../../../../../timestamp-user/cli/examples/realtime/sender.rs"]
mod sender;

use std::ops::Range;
use std::time::Duration;

use quicstamp_quic::{Rate, Timestamps};
use quicstamp_sim::{mbit, secs};
use quicstamp_testbed::{Link, Path};
use quicstamp_tests::quic::{Control, Uplink};
use quicstamp_tests::{block_on, percentile};

use super::{
    CONTROLS, OPTIONS, Options, SETTLING, beside_baseline, brief, links, steady, together, usual,
};
use crate::Row;

const STEP: Duration = Duration::from_secs(30);
const SPAN: Duration = Duration::from_millis(200);

pub(super) struct Run {
    pub(super) link: Link,
    /// When each was captured, at which rate, and how long its last byte took from then.
    frames: Vec<(f64, Rate, Duration)>,
}

pub(super) fn run() {
    let cases: [fn(); 4] = [steps, start, viewer, stall];
    together(cases, |case| case());
    cellular();
}

fn steps() {
    let capacity = steady(20).then(STEP, mbit(5.0)).then(2 * STEP, mbit(20.0));
    let outcomes = together(CONTROLS, |(_, control)| {
        let Run { link, .. } = stream(usual(capacity.clone()), control, 3 * STEP);
        let is_back =
            |&wait: &Duration| link.usage(2 * STEP + wait - SPAN..2 * STEP + wait).used >= 0.8;
        let back = (1..150).map(|count| SPAN * count).find(is_back).unwrap_or(STEP);
        (link.usage(secs(SETTLING)..3 * STEP), back)
    });
    let each = CONTROLS.iter().zip(&outcomes);
    let each =
        each.map(|((name, _), (usage, back))| format!("{name} {}, {back:.1?}", brief(usage)));
    let (usage, back) = &outcomes[0];
    Row {
        measure: "Use, p95 queueing and the time back to 80%: video on 20, 5 and 20 Mbit/s",
        result: Vec::from_iter(each).join("; "),
        target: "85%, 30 ms, 3 s",
        met: usage.used >= 0.85 && usage.p95.as_millis() < 30 && back.as_secs_f64() <= 3.0,
    }
    .print();
}

fn start() {
    let [time, cubic] = beside_baseline(|control| {
        let Run { frames, .. } = stream(usual(steady(12)), control, secs(5.0));
        let reached = frames.iter().find(|frame| frame.1 >= mbit(5.0));
        reached.map_or(f64::INFINITY, |frame| frame.0 - frames[0].0)
    });
    let measure = "From the first frame to 5 Mbit/s, on a link of 12";
    let result = format!("{time:.2} s. CUBIC: {cubic:.2} s");
    Row { measure, result, target: "0.7 s", met: time <= 0.7 }.print();
}

fn viewer() {
    let outcomes = together([Control::AckTimes, Control::Cubic], |control| {
        let run = stream(usual(steady(4)), control, secs(20.0));
        (percentile(run.frames.iter().map(|frame| frame.1), 50), run.delay(0.0..20.0, 50))
    });
    let ((rate, delay), cubic) = (outcomes[0], outcomes[1]);
    Row {
        measure: "The median rate and frame delay on 4 Mbit/s, without stamps",
        result: format!("{rate}, {}. CUBIC: {}, {}", late(delay), cubic.0, late(cubic.1)),
        target: "below the link, 100 ms",
        met: rate < mbit(4.0) && delay.as_millis() <= 100,
    }
    .print();
}

fn stall() {
    let capacity = steady(12).then(secs(10.0), mbit(0.0)).then(secs(11.0), mbit(12.0));
    let delays = beside_baseline(|control| {
        let run = stream(usual(capacity.clone()), control, secs(15.0));
        [9.0..12.0, 12.0..15.0].map(|captured| run.delay(captured, 100))
    });
    let [ours, cubic] = delays.map(|both| both.map(late).join(" and "));
    Row {
        measure: "The latest frame around a stall of 1 s, and from 1 s after it",
        result: format!("{ours}. CUBIC: {cubic}"),
        target: "100 ms after it",
        met: delays[0][1].as_millis() < 100,
    }
    .print();
}

fn cellular() {
    let (given, seconds) = (&OPTIONS.get_or_init(Options::default).traces, 120.0);
    let traces = if given.is_empty() { links::cellular() } else { given.clone() };
    let outcomes = together(&traces, |(_, trace)| {
        beside_baseline(|control| {
            let run = stream(usual(trace.clone()), control, secs(seconds));
            let used = run.link.usage(secs(SETTLING)..secs(seconds)).used * 100.0;
            format!("{used:.0}%, {}", late(run.delay(SETTLING..seconds, 95)))
        })
    });
    for ((name, _), [ours, cubic]) in traces.iter().zip(outcomes) {
        println!("Use and p95 frame delay: {name}\n    {ours}. CUBIC: {cubic}");
    }
}

pub(super) fn late(delay: Duration) -> String {
    match delay {
        Duration::MAX => "never whole".into(),
        delay => format!("{} ms", delay.as_millis()),
    }
}

pub(super) fn stream(path: Path, control: Control, duration: Duration) -> Run {
    block_on(async {
        let uplink = Uplink::new(path);
        let (flow, start, mut captures) =
            (uplink.connect(control).await, uplink.path().start, Vec::new());
        let connection = &flow.connection;
        // CUBIC and BBR offer no rate. An encoder on them has to go by their window.
        let by_window = || Rate::of(connection.congestion_state().window(), connection.rtt());
        let target = || {
            let rate = connection.target_rate().unwrap_or_else(by_window);
            captures.push((start.elapsed(), rate));
            rate
        };
        sender::send(connection, duration, target).await.unwrap();
        tokio::time::sleep(Duration::from_secs(2)).await;

        let arrivals = uplink.frames.lock().unwrap();
        let frames = (0..).zip(captures).map(|(number, (time, rate))| {
            let delay =
                arrivals.get(&number).map_or(Duration::MAX, |&arrival| arrival - start - time);
            (time.as_secs_f64(), rate, delay)
        });
        let link = uplink.path().up.link.clone();
        Run { link, frames: frames.collect() }
    })
}

impl Run {
    pub(super) fn delay(&self, captured: Range<f64>, percent: usize) -> Duration {
        let frames = self.frames.iter().filter(|frame| captured.contains(&frame.0));
        percentile(frames.map(|frame| frame.2), percent)
    }
}
