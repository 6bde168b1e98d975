//! What the binding and the program cost a bulk transfer.

use crate::Row;
use crate::contender::Tree::{Released, This};
use crate::contender::{Contender, Upload};
use crate::spread::Spread;

/// Where a process's memory lies moves its speed by a percent or two. So each is replaced now and then.
const LIVES: usize = 7;
const ROUNDS_PER_LIFE: usize = 23;

const PLAIN: &str = "passer";
const FEED: &str = "native server client feed";
const EVERYTHING: &str = "native server client feed everything";
const SOCKET: &str = "passer server client feed gro-off";
const LOW_LATENCY: &str = "native server client low-latency";

const ROWS: [(&str, &str, f64); 5] = [
    ("a server on the binding whose peer asks for no stamps", "native server", 0.98),
    ("both ends on the binding", "native server client", 0.96),
    ("the same, and the sender reads a feed", FEED, 0.94),
    ("both ends on the binding, with low_latency()", LOW_LATENCY, 0.90),
    ("every extension on", EVERYTHING, 0.90),
];

/// Each contender's uploads, by round.
struct Race(Vec<(&'static str, Vec<Upload>)>);

impl Race {
    fn new(contenders: impl IntoIterator<Item = &'static str>) -> Self {
        Self(contenders.into_iter().map(|contender| (contender, Vec::new())).collect())
    }

    /// In another order in each round, so that nobody always follows the same one.
    fn run_together(&mut self, life: usize) {
        let start = |&(words, _): &_| Contender::start(This, This, words);
        let mut running = Vec::from_iter(self.0.iter().map(start).enumerate());
        let mut random = fastrand::Rng::with_seed(life as u64);
        for _ in 0..ROUNDS_PER_LIFE {
            random.shuffle(&mut running);
            running.iter_mut().for_each(|(index, one)| self.0[*index].1.push(one.upload()));
        }
    }

    fn uploads(&self, contender: &str) -> &[Upload] {
        let (_, uploads) = self.0.iter().rfind(|entry| entry.0 == contender).unwrap();
        let median = |figure: fn(&Upload) -> f64| Spread::of(uploads.iter().map(figure)).median;
        let has = |word| contender.contains(word);
        assert!(!has("feed") || median(|one| one.sampled) > 0.99, "{contender}");
        // Only a peer that asks makes the server count its stamps.
        assert!(!has("native") || !has("client") || median(|one| one.stamped) > 0.99);
        uploads
    }

    /// Beside the first contender.
    fn ratio(&self, contender: &str, figure: fn(&Upload) -> f64) -> Spread {
        ratio(self.uploads(contender), &self.0[0].1, figure)
    }

    fn describe(&self, contender: &str) -> String {
        let goodput = self.ratio(contender, |one| one.gigabits);
        let cpu = self.ratio(contender, |one| one.cpu_seconds).median;
        format!("{:.3} times, for {cpu:.2} times the CPU", goodput.confident())
    }

    fn print_control(&self) {
        let (contender, uploads) = &self.0[0];
        let gigabits = Spread::of(uploads.iter().map(|one| one.gigabits)).confident();
        println!(
            "The control: goodput of plain quinn behind a program that only passes, beside itself"
        );
        println!("    {}; {gigabits} Gbit/s", self.describe(contender));
    }
}

fn ratio(uploads: &[Upload], baseline: &[Upload], figure: fn(&Upload) -> f64) -> Spread {
    Spread::of(uploads.iter().zip(baseline).map(|(one, other)| figure(one) / figure(other)))
}

pub(crate) fn run() {
    let mut race = Race::new([PLAIN, PLAIN, SOCKET].into_iter().chain(ROWS.map(|row| row.1)));
    (0..LIVES).for_each(|life| race.run_together(life));

    race.print_control();
    for (name, words, target) in ROWS {
        let result = race.describe(words);
        let met = race.ratio(words, |one| one.gigabits).median >= target;
        let (measure, target) = (&format!("Goodput of {name}"), &format!("{target:.2} times"));
        Row { measure, result, target, met }.print();
    }
    let gain = ratio(race.uploads(FEED), race.uploads(SOCKET), |one| one.gigabits);
    Row {
        measure: "Goodput with a feed, beside socket timestamps with GRO off",
        result: format!("{:.3} times; those have {}", gain.confident(), race.describe(SOCKET)),
        target: "1.25 times",
        met: gain.median >= 1.25,
    }
    .print();
    let wire = race.ratio(EVERYTHING, |one| one.wire_bytes);
    Row {
        measure: "Bytes on the wire with every extension on",
        result: format!("{:.4} times", wire.confident()),
        target: "under 0.5% more",
        met: wire.median < 1.005,
    }
    .print();
}

/// Each library with the other tree's daemon.
pub(crate) fn compatibility() {
    for (measure, library, daemon, words) in [
        ("The released library beside this daemon", Released, This, FEED),
        ("The same in trace mode", Released, This, "trace server client feed"),
        ("This library beside the released daemon", This, Released, FEED),
    ] {
        let Upload { stamped, sampled, .. } = Contender::start(library, daemon, words).upload();
        Row {
            measure,
            result: format!(
                "{:.2}% of all datagrams stamped by the daemon, {:.2}% sampled",
                stamped * 100.0,
                sampled * 100.0
            ),
            target: "99.9% stamped",
            met: stamped >= 0.999,
        }
        .print();
    }
}
