//! Paths that are drawn by seed, on which a controller is judged as a whole.

use std::fmt;
use std::time::Duration;

use quicstamp_testbed::{Capacity, Delay, Link, Path, Usage};

use crate::{Control, Sim, mbit, secs};

/// The chance of each trouble.
const CHANCE: f64 = 0.3;

/// The seconds that are judged.
const JUDGED: (f64, f64) = (10.0, 40.0);

/// Times are seconds, and zero is no such trouble.
#[derive(Clone, Copy, Debug)]
pub struct Draw {
    pub seed: u64,
    pub megabits: f64,
    pub rtt: f64,
    pub queue: f64,
    pub loss: f64,
    pub jitter: f64,
    /// On the way back.
    pub sawtooth: f64,
    /// By how much the route grows, and when.
    pub growth: (f64, f64),
    pub flows: usize,
}

impl Draw {
    pub fn new(seed: u64) -> Self {
        let random = &mut fastrand::Rng::with_seed(seed);
        let between = |random: &mut fastrand::Rng, least: f64, most: f64| {
            least * (most / least).powf(random.f64())
        };
        let perhaps = |random: &mut fastrand::Rng, least, most| {
            let value = between(random, least, most);
            if random.f64() < CHANCE { value } else { 0.0 }
        };
        Self {
            seed,
            megabits: between(random, 1.0, 100.0),
            rtt: between(random, 0.005, 0.3),
            queue: between(random, 0.02, 1.0),
            loss: perhaps(random, 0.001, 0.02),
            jitter: perhaps(random, 0.001, 0.015),
            sawtooth: perhaps(random, 0.02, 0.2),
            growth: (perhaps(random, 0.01, 0.1), 10.0 + 20.0 * random.f64()),
            flows: if random.f64() < CHANCE { random.usize(2..=6) } else { 1 },
        }
    }

    pub fn path(&self) -> Path {
        let Self { growth: (growth, from), .. } = *self;
        let rate = mbit(self.megabits);
        let queue = rate.bytes_in(secs(self.queue)).max(15_000);
        let mut path = Path::new(Link::new(Capacity::steady(rate), queue), secs(self.rtt));
        (path.up.loss, path.up.jitter) = (self.loss, secs(self.jitter));
        if growth > 0.0 {
            path.up.delay = Delay::new(move |time| if time < from { 0.0 } else { growth });
        }
        if self.sawtooth > 0.0 {
            path.down.delay = Delay::sawtooth(self.sawtooth);
        }
        path
    }

    /// The flows start a second apart, and a tenth of their stamps is missing.
    pub fn start(&self, control: Control) -> Sim {
        let mut sim = Sim::new(self.path());
        for index in 0..self.flows {
            sim.run(index as f64);
            sim.add(control).missing = 0.1;
        }
        sim
    }

    pub fn run(&self, control: Control) -> Usage {
        self.start(control).measure(JUDGED.0, JUDGED.1)
    }
}

/// Whether the link is full enough, and its queue short enough.
pub fn is_good(usage: &Usage) -> bool {
    usage.used >= 0.8 && usage.p95 <= Duration::from_millis(80)
}

impl fmt::Display for Draw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, megabits, rtt, queue, flows, .. } = *self;
        write!(f, "seed {seed}: {megabits:.1} Mbit/s, RTT {:.0} ms", rtt * 1e3)?;
        write!(f, ", queue {:.0} ms", queue * 1e3)?;
        for (name, value, unit) in [
            ("loss", self.loss * 100.0, "%"),
            ("jitter", self.jitter * 1e3, " ms"),
            ("sawtooth", self.sawtooth * 1e3, " ms"),
            ("growth", self.growth.0 * 1e3, " ms"),
        ] {
            if value > 0.0 {
                write!(f, ", {name} {value:.1}{unit}")?;
            }
        }
        if flows > 1 { write!(f, ", {flows} flows") } else { Ok(()) }
    }
}
