//! Use and queueing on links of several kinds, live and in the simulator.

use std::fs;
use std::time::Duration;

use quicstamp_sim::{self as sim, Sim, mbit, secs};
use quicstamp_testbed::{Capacity, Delay, Link, Path, Usage};
use quicstamp_tests::block_on;
use quicstamp_tests::quic::{Control, Uplink};

use super::{CONTROLS, OPTIONS, Options, SETTLING, brief, together, usual};
use crate::Row;

/// Each trace is run whole, or for this many seconds if it is longer.
const TRACE_TIME: f64 = 120.0;

/// Flows start so many seconds apart.
const STAGGER: f64 = 1.3;

#[derive(Clone)]
struct Case {
    name: String,
    path: Path,
    flows: usize,
    has_download: bool,
    seconds: f64,
    /// The least use in percent, and the most p95 queueing in ms.
    target: (u32, u64),
}

struct Outcome {
    usage: Usage,
    /// The longest queueing in each tenth of a second, in ms.
    queue: Vec<(f64, f64)>,
}

fn case(name: &str, megabits: f64, target: (u32, u64), change: fn(&mut Path)) -> Case {
    let mut path = sim::steady(megabits);
    change(&mut path);
    Case { name: name.into(), path, flows: 1, has_download: false, seconds: 30.0, target }
}

pub(super) fn run() {
    let slow = [
        case("2 Mbit/s", 2.0, (95, 25), |_| ()),
        case("12 Mbit/s", 12.0, (95, 25), |_| ()),
        case("12 Mbit/s, ACKs delayed by a sawtooth", 12.0, (95, 30), |path| {
            path.down.delay = Delay::sawtooth(0.2);
        }),
        case("The same, and a tenth of the ACKs lost", 12.0, (93, 30), |path| {
            (path.down.delay, path.down.loss) = (Delay::sawtooth(0.2), 0.1);
        }),
    ];
    let outcomes = compare(&slow);
    if let Some(file) = &OPTIONS.get_or_init(Options::default).plot {
        let lines = CONTROLS.iter().zip(&outcomes[2]).take(3);
        let lines = lines.map(|((name, _), outcome)| (*name, outcome.queue.clone())).collect();
        let title = "The queue of a full 12 Mbit/s link, with ACKs up to 200 ms late";
        fs::write(file, quicstamp::testbed::plot(title, "queueing delay (ms)", lines).unwrap())
            .unwrap();
    }
    let fast = Case { seconds: 12.0, ..case("100 Mbit/s", 100.0, (95, 25), |_| ()) };
    print(&fast, &CONTROLS.map(|(_, control)| fast.run(control)));
}

pub(super) fn troubles() {
    let five = |case| Case { flows: 5, seconds: 40.0, ..case };
    let both_ways = case("3 Mbit/s up, beside a CUBIC download on 20", 3.0, (90, 65), |path| {
        path.down.link = Link::new(Capacity::steady(mbit(20.0)), 450_000);
    });
    let cases = [
        five(case("Five flows", 12.0, (90, 60), |_| ())),
        five(case("Five flows on 4 Mbit/s", 4.0, (90, 100), |_| ())),
        Case { has_download: true, seconds: 40.0, ..both_ways },
        case("Jitter of 15 ms", 12.0, (85, 60), |path| path.up.jitter = secs(0.015)),
        case("A route that grows by 50 ms", 12.0, (88, 50), |path| {
            path.up.delay = Delay::new(|time| if time < 10.0 { 0.0 } else { 0.05 });
        }),
        case("A route that changes every 5 s", 12.0, (88, 50), |path| {
            let routes = [0.0, 0.03, 0.01, 0.05, 0.02, 0.04];
            path.up.delay = Delay::new(move |time| routes[(time / 5.0) as usize % routes.len()]);
        }),
        case("1% lost by chance", 12.0, (85, 30), |path| path.up.loss = 0.01),
        case("1% late by 10 ms", 12.0, (85, 30), |path| path.up.reordering = (0.01, secs(0.01))),
    ];
    compare(&cases[..4]);
    compare(&cases[4..]);
    compare(&on_long_paths());
}

fn on_long_paths() -> [Case; 3] {
    let cases = [
        case("1% lost in bursts of five, at 100 ms", 12.0, (85, 40), |path| {
            path.rtt = secs(0.1);
            path.up.loss = 0.01;
            path.up.loss_run = 5.0;
        }),
        case("Away for 0.3 s in every 12, at 150 ms", 12.0, (80, 40), |path| {
            path.rtt = secs(0.15);
            path.outages = [12.0, 24.0, 36.0].map(|start| secs(start)..secs(start + 0.3)).into();
        }),
        case("A shaper with a burst of 250 kB, at 180 ms", 12.0, (90, 60), |path| {
            path.rtt = secs(0.18);
            path.up.link.burst = 250_000;
        }),
    ];
    cases.map(|case| Case { seconds: 45.0, ..case })
}

pub(super) fn cellular() -> Vec<(String, Capacity)> {
    let made = |(seed, megabits)| {
        let name = format!("A seeded cellular link around {megabits} Mbit/s");
        (name, Capacity::cellular(mbit(megabits), seed))
    };
    [(1, 5.0), (2, 10.0), (3, 20.0)].map(made).into()
}

pub(super) fn traces() {
    let options = OPTIONS.get_or_init(Options::default);
    let traces = if options.traces.is_empty() { cellular() } else { options.traces.clone() };
    let mut cases = Vec::from_iter(traces.into_iter().map(|(name, capacity)| {
        let seconds = capacity.period().map_or(TRACE_TIME, |time| time.as_secs_f64());
        let seconds = seconds.clamp(2.0 * SETTLING, TRACE_TIME);
        Case { path: usual(capacity), seconds, ..case(&name, 1.0, (88, 65), |_| ()) }
    }));
    if let (Some(delay), Some(Case { path, target, .. })) = (&options.delays, cases.last_mut()) {
        (path.up.delay, path.down.delay) = (delay.clone(), delay.clone());
        (path.rtt, path.up.loss, *target) = (Duration::ZERO, 0.002, (85, 60));
    }
    cases.chunks(3).for_each(|some| drop(compare(some)));
}

fn compare(cases: &[Case]) -> Vec<Vec<Outcome>> {
    let outcomes = together(cases, |case| together(CONTROLS, |(_, control)| case.run(control)));
    cases.iter().zip(&outcomes).for_each(|(case, outcomes)| print(case, outcomes));
    outcomes
}

fn print(case: &Case, outcomes: &[Outcome]) {
    let each = CONTROLS.iter().zip(outcomes).map(|(&(name, control), Outcome { usage, .. })| {
        let simulated =
            case.simulate(control).map(|usage| format!(" (simulated {})", brief(&usage)));
        let fairness = (case.flows > 1).then(|| format!(", Jain {:.2}", usage.fairness()));
        format!(
            "{name} {}{}{}",
            brief(usage),
            fairness.unwrap_or_default(),
            simulated.unwrap_or_default()
        )
    });
    let ((used, p95), ours) = (case.target, &outcomes[0].usage);
    Row {
        measure: &format!("Use and p95 queueing: {}", case.name),
        result: Vec::from_iter(each).join("; "),
        target: &format!("{used}%, {p95} ms"),
        met: ours.used * 100.0 >= used.into()
            && ours.p95 <= Duration::from_millis(p95)
            && (case.flows == 1 || ours.fairness() >= 0.9),
    }
    .print();
}

impl Case {
    /// The seconds at the start that are left out.
    fn settling(&self) -> f64 {
        SETTLING + STAGGER * (self.flows - 1) as f64
    }

    fn simulate(&self, control: Control) -> Option<Usage> {
        let control = match control {
            Control::Stamps => sim::Control::Stamps,
            Control::AckTimes => sim::Control::AckTimes,
            Control::Cubic => sim::Control::Cubic,
            Control::Bbr => return None,
        };
        let mut sim = Sim::new(self.path.clone());
        for index in 0..self.flows {
            sim.run(STAGGER * index as f64);
            sim.add(control);
        }
        if self.has_download {
            sim.add(sim::Control::Cubic).is_up = false;
        }
        Some(sim.measure(self.settling(), self.seconds))
    }

    fn run(&self, control: Control) -> Outcome {
        block_on(async {
            let (uplink, mut flows) = (Uplink::new(self.path.clone()), Vec::new());
            for index in 0..self.flows {
                uplink.measure(0.0, STAGGER * index as f64).await;
                flows.push(uplink.saturate(control).await);
            }
            if self.has_download {
                flows.push(uplink.download().await);
            }
            let usage = uplink.measure(self.settling(), self.seconds).await;
            let delays = Vec::from_iter(uplink.path().up.link.delays());
            let tenths = delays.chunk_by(|a, b| a.0.as_millis() / 100 == b.0.as_millis() / 100);
            let longest = tenths.filter_map(|tenth| tenth.iter().max_by_key(|delay| delay.1));
            let queue =
                longest.map(|(time, delay)| (time.as_secs_f64(), delay.as_secs_f64() * 1e3));
            Outcome { usage, queue: queue.collect() }
        })
    }
}
