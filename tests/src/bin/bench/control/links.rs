//! Use and queueing on links of several kinds.

use std::fs;
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_testbed::{Capacity, Path, Usage};
use quicstamp_tests::block_on;
use quicstamp_tests::quic::{Control, Uplink};

use super::{CONTROLS, OPTIONS, Options, SETTLING, brief, steady, together, usual};
use crate::Row;

/// Each trace is run whole, or for this many seconds if it is longer.
const TRACE_TIME: f64 = 120.0;

struct Case {
    name: String,
    capacity: Capacity,
    change: fn(&mut Path),
    seconds: f64,
    /// The least use in percent, and the most p95 queueing in ms.
    target: (u32, u64),
}

struct Outcome {
    usage: Usage,
    /// The longest queueing in each tenth of a second, in ms.
    queue: Vec<(f64, f64)>,
}

fn sawtooth(path: &mut Path) {
    path.down_delay = |time| Duration::from_secs_f64(0.2 * (time.as_secs_f64() / 3.0).fract());
}

pub(super) fn run() {
    let options = OPTIONS.get_or_init(Options::default);
    let case = |name: &str, megabits, change, target| Case {
        name: name.into(),
        capacity: steady(megabits),
        change,
        seconds: 30.0,
        target,
    };
    let lossy: fn(&mut Path) = |path| {
        sawtooth(path);
        path.down_loss = 0.1;
    };
    let slow = [
        case("2 Mbit/s", 2, |_| (), (95, 25)),
        case("12 Mbit/s", 12, |_| (), (95, 25)),
        case("12 Mbit/s, ACKs delayed by a sawtooth", 12, sawtooth, (95, 30)),
        case("The same, and a tenth of the ACKs lost", 12, lossy, (93, 30)),
    ];
    let outcomes = compare(&slow);
    if let Some(file) = &options.plot {
        let lines = CONTROLS.iter().zip(&outcomes[2]).take(3);
        let lines = lines.map(|((name, _), outcome)| (*name, outcome.queue.clone())).collect();
        let title = "The queue of a full 12 Mbit/s link, with ACKs up to 200 ms late";
        fs::write(file, quicstamp::testbed::plot(title, "queueing delay (ms)", lines).unwrap())
            .unwrap();
    }

    let fast = Case { seconds: 12.0, ..case("100 Mbit/s", 100, |_| (), (95, 25)) };
    print(&fast, &CONTROLS.map(|(_, control)| fast.run(control)));

    let made = [(1, 5), (2, 10), (3, 20)].map(|(seed, megabits)| {
        let name = format!("A seeded cellular link around {megabits} Mbit/s");
        (name, Capacity::cellular(Rate::from_bps(megabits * 1_000_000), seed))
    });
    let traces = if options.traces.is_empty() { &made[..] } else { &options.traces };
    let traces = Vec::from_iter(traces.iter().cloned().map(|(name, capacity)| {
        let seconds = capacity.period().map_or(TRACE_TIME, |time| time.as_secs_f64());
        let seconds = seconds.clamp(2.0 * SETTLING, TRACE_TIME);
        Case { name, capacity, change: |_| (), seconds, target: (88, 65) }
    }));
    traces.chunks(3).for_each(|some| drop(compare(some)));
}

fn compare(cases: &[Case]) -> Vec<Vec<Outcome>> {
    let outcomes = together(cases, |case| together(CONTROLS, |(_, control)| case.run(control)));
    cases.iter().zip(&outcomes).for_each(|(case, outcomes)| print(case, outcomes));
    outcomes
}

fn print(case: &Case, outcomes: &[Outcome]) {
    let each = CONTROLS.iter().zip(outcomes);
    let each = each.map(|((name, _), outcome)| format!("{name} {}", brief(&outcome.usage)));
    let ((used, p95), ours) = (case.target, &outcomes[0].usage);
    Row {
        measure: &format!("Use and p95 queueing: {}", case.name),
        result: Vec::from_iter(each).join("; "),
        target: &format!("{used}%, {p95} ms"),
        met: ours.used * 100.0 >= used.into() && ours.p95 <= Duration::from_millis(p95),
    }
    .print();
}

impl Case {
    fn run(&self, control: Control) -> Outcome {
        let mut path = usual(self.capacity.clone());
        (self.change)(&mut path);
        block_on(async {
            let uplink = Uplink::new(path);
            let _flow = uplink.saturate(control).await;
            let usage = uplink.measure(SETTLING, self.seconds).await;
            let delays = Vec::from_iter(uplink.path().up.delays());
            let tenths = delays.chunk_by(|a, b| a.0.as_millis() / 100 == b.0.as_millis() / 100);
            let longest = tenths.filter_map(|tenth| tenth.iter().max_by_key(|delay| delay.1));
            let queue =
                longest.map(|(time, delay)| (time.as_secs_f64(), delay.as_secs_f64() * 1e3));
            Outcome { usage, queue: queue.collect() }
        })
    }
}
