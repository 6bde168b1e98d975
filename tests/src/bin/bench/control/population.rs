//! The controller on drawn paths, in the simulator.

use std::ops::Range;

use quicstamp_sim::Control::{AckTimes, Cubic, Stamps};
use quicstamp_sim::population::{Draw, WayBack};
use quicstamp_sim::sender::{Outcome, Sender};

use super::together;
use crate::Row;

/// The controller was tuned on seeds below 10,000, and the tests use those too.
const SEEDS: Range<u64> = 100_000..101_000;

/// One sender on one path, with each controller.
#[derive(Clone, Copy)]
struct Trial {
    draw: Draw,
    stamps: Outcome,
    ack_times: Outcome,
    cubic: Outcome,
}

type Pick = fn(&Trial) -> &Outcome;

const CONTENDERS: [(&str, Pick); 3] = [
    ("stamps", |trial| &trial.stamps),
    ("ACK times", |trial| &trial.ack_times),
    ("CUBIC", |trial| &trial.cubic),
];

pub(crate) fn run() {
    narrow();
    Sender::ALL.into_iter().for_each(wide);
}

fn narrow() {
    let trials = trials(Sender::Upload, Draw::narrow);
    let good = CONTENDERS.map(|(_, pick)| count(&trials, |it| pick(it).is_full_and_short()));
    let [starved, starved_on_acks] = starved(Sender::Upload, &trials);
    Row {
        measure: "Uploads on 1,000 narrow paths: 80% use and 80 ms at p95",
        result: format!(
            "stamps {}, ACK times {}, CUBIC {}; under half of CUBIC's use {starved} and {starved_on_acks}",
            good[0], good[1], good[2]
        ),
        target: "900 with stamps",
        met: good[0] >= 900,
    }
    .print();
}

fn wide(sender: Sender) {
    let trials = trials(sender, Draw::wide);
    let good = |trials: &[Trial], pick: Pick| {
        count(trials, |trial| sender.is_good(&trial.draw, pick(trial), &trial.cubic))
    };
    let [starved, starved_on_acks] = starved(sender, &trials);
    let with_stamps = good(&trials, |trial| &trial.stamps);
    Row {
        measure: &format!("{sender:?} on 1,000 wide paths: good with stamps, starved on ACK times"),
        result: format!("{with_stamps} and {starved_on_acks}; starved with stamps {starved}"),
        target: "850 and 20",
        met: with_stamps >= 850 && starved_on_acks <= 20,
    }
    .print();

    let (clean, uneven): (Vec<Trial>, _) =
        trials.iter().partition(|trial| trial.draw.way_back == WayBack::Clean);
    for (kind, trials) in [("a clean", clean), ("an uneven", uneven)] {
        let each = CONTENDERS.map(|(name, pick)| format!("{name} {}", good(&trials, pick)));
        println!("    Good of {} with {kind} way back: {}", trials.len(), each.join(", "));
    }
    println!("    The first five that are not good with stamps");
    let bad = trials.iter().filter(|it| !sender.is_good(&it.draw, &it.stamps, &it.cubic));
    for Trial { draw, stamps, cubic, .. } in bad.take(5) {
        println!("        {stamps}; CUBIC {cubic}; {draw}");
    }
}

fn trials(sender: Sender, draw: fn(u64) -> Draw) -> Vec<Trial> {
    let threads = std::thread::available_parallelism().unwrap().get();
    let trial = |seed| {
        let draw = draw(seed);
        let [stamps, ack_times, cubic] = [Stamps, AckTimes, Cubic].map(|it| sender.run(&draw, it));
        Trial { draw, stamps, ack_times, cubic }
    };
    let share = |first| Vec::from_iter(SEEDS.skip(first).step_by(threads).map(trial));
    together(0..threads, share).concat()
}

/// The paths on which the sender gets under half of what CUBIC gives it: with stamps, and on ACK times.
fn starved(sender: Sender, trials: &[Trial]) -> [usize; 2] {
    [
        count(trials, |trial| sender.is_starved(&trial.stamps, &trial.cubic)),
        count(trials, |trial| sender.is_starved(&trial.ack_times, &trial.cubic)),
    ]
}

fn count(trials: &[Trial], holds: impl Fn(&Trial) -> bool) -> usize {
    trials.iter().filter(|trial| holds(trial)).count()
}
