//! Paths that are drawn by seed, on which a controller is judged as a whole.

use std::f64::consts::TAU;
use std::fmt;

use fastrand::Rng;
use quicstamp_testbed::{Capacity, Delay, Link, Path};

use crate::{mbit, secs};

/// Troubles are laid out for this many seconds, which outlasts any run.
const SECONDS: f64 = 60.0;

/// No queue holds fewer bytes.
const LEAST_QUEUE: u64 = 15_000;

/// One path. Times are seconds, and zero is no such trouble.
#[derive(Clone, Copy, Debug)]
pub struct Draw {
    pub seed: u64,
    /// The bottleneck's rate, at its highest.
    pub megabits: f64,
    pub rtt: f64,
    pub queue: f64,
    pub loss: f64,
    /// The mean length of a run of losses.
    pub loss_run: f64,
    pub jitter: f64,
    pub growth: Option<Growth>,
    pub flows: usize,
    /// The last flow's RTT is so many times the first's, and the others lie between.
    pub rtt_spread: f64,
    pub outages: Option<Outages>,
    pub bucket: Option<Bucket>,
    pub change: Option<Change>,
    pub way_back: WayBack,
}

/// The route gets longer, once.
#[derive(Clone, Copy, Debug)]
pub struct Growth {
    pub by: f64,
    pub at: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Outages {
    pub length: f64,
    pub period: f64,
}

/// A token bucket, whose burst is so many seconds of the rate.
#[derive(Clone, Copy, Debug)]
pub enum Bucket {
    /// It queues what exceeds the rate.
    Shaper { burst: f64 },
    /// It drops what exceeds the rate.
    Policer { burst: f64 },
}

/// In each `period` the capacity falls to the share `low` of its rate, and comes back.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    Steps { low: f64, period: f64 },
    Fades { low: f64, period: f64 },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WayBack {
    Clean,
    /// Another's queue, which rises to `height` and empties every 3 s.
    Sawtooth {
        height: f64,
    },
    /// A steady link of its own.
    Slow {
        megabits: f64,
    },
    /// A link of its own that wanders, serves in bursts and stalls.
    Cellular {
        megabits: f64,
    },
}

/// Evenly on a logarithmic scale.
pub(crate) fn between(random: &mut Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

impl Draw {
    /// A steady link with five troubles, each by a chance of 30%: loss, jitter, a sawtooth on the way
    /// back, a route that grows, and more flows.
    pub fn narrow(seed: u64) -> Self {
        Self::with_common_troubles(seed, &mut Rng::with_seed(seed), 0.3)
    }

    /// Those five, and five more, each by a chance of 20%: loss in bursts, outages, a token bucket, a
    /// capacity that changes, and a link of its own for the way back. Half of the paths that have several
    /// flows give them different RTTs.
    pub fn wide(seed: u64) -> Self {
        const CHANCE: f64 = 0.2;
        let random = &mut Rng::with_seed(seed);
        let mut draw = Self::with_common_troubles(seed, random, CHANCE);
        if random.f64() < CHANCE {
            draw.loss = between(random, 0.001, 0.02);
            draw.loss_run = between(random, 2.0, 10.0);
        }
        if random.f64() < CHANCE {
            let length = between(random, 0.1, 1.0);
            draw.outages = Some(Outages { length, period: between(random, 10.0, 30.0) });
        }
        if random.f64() < CHANCE {
            let burst = between(random, 0.05, 0.5);
            let kinds = [Bucket::Shaper { burst }, Bucket::Policer { burst }];
            draw.bucket = random.choice(kinds);
        }
        if random.f64() < CHANCE {
            let low = between(random, 0.25, 0.7);
            let period = between(random, 5.0, 20.0);
            draw.change =
                random.choice([Change::Steps { low, period }, Change::Fades { low, period }]);
        }
        if random.f64() < CHANCE {
            let megabits = (draw.megabits / between(random, 2.0, 20.0)).max(1.0);
            let kinds = [WayBack::Slow { megabits }, WayBack::Cellular { megabits }];
            draw.way_back = kinds[random.usize(..kinds.len())];
        }
        if draw.flows > 1 && random.bool() {
            draw.rtt_spread = between(random, 1.5, 5.0).min(0.3 / draw.rtt);
        }
        draw
    }

    fn with_common_troubles(seed: u64, random: &mut Rng, chance: f64) -> Self {
        let perhaps = |random: &mut Rng, least, most| {
            let value = between(random, least, most);
            (random.f64() < chance).then_some(value)
        };
        let megabits = between(random, 1.0, 100.0);
        let rtt = between(random, 0.005, 0.3);
        let queue = between(random, 0.02, 1.0);
        let loss = perhaps(random, 0.001, 0.02).unwrap_or(0.0);
        let jitter = perhaps(random, 0.001, 0.015).unwrap_or(0.0);
        let sawtooth = perhaps(random, 0.02, 0.2);
        let growth = perhaps(random, 0.01, 0.1);
        let at = 10.0 + 20.0 * random.f64();
        Self {
            seed,
            megabits,
            rtt,
            queue,
            loss,
            loss_run: 1.0,
            jitter,
            growth: growth.map(|by| Growth { by, at }),
            flows: if random.f64() < chance { random.usize(2..=6) } else { 1 },
            rtt_spread: 1.0,
            outages: None,
            bucket: None,
            change: None,
            way_back: sawtooth.map_or(WayBack::Clean, |height| WayBack::Sawtooth { height }),
        }
    }

    pub fn path(&self) -> Path {
        let mut path = Path::new(self.bottleneck(), secs(self.rtt));
        path.up.loss = self.loss;
        path.up.loss_run = self.loss_run;
        path.up.jitter = secs(self.jitter);
        if let Some(Growth { by, at }) = self.growth {
            path.up.delay = Delay::new(move |time| if time < at { 0.0 } else { by });
        }
        if let Some(Outages { length, period }) = self.outages {
            let starts = (1..).map(|count| f64::from(count) * period);
            let starts = starts.take_while(|&start| start < SECONDS);
            path.outages = starts.map(|start| secs(start)..secs(start + length)).collect();
        }
        let step = self.rtt * (self.rtt_spread - 1.0) / (self.flows - 1).max(1) as f64;
        path.extra_rtts = (0..self.flows).map(|flow| secs(step * flow as f64)).collect();
        match self.way_back {
            WayBack::Clean => {}
            WayBack::Sawtooth { height } => path.down.delay = Delay::sawtooth(height),
            WayBack::Slow { megabits } => path.down.link = self.steady_link(megabits),
            WayBack::Cellular { megabits } => {
                path.down.link = self.steady_link(megabits);
                path.down.link.capacity = Capacity::cellular(mbit(megabits), self.seed);
            }
        }
        path
    }

    pub(crate) fn steady_link(&self, megabits: f64) -> Link {
        let rate = mbit(megabits);
        Link::new(Capacity::steady(rate), rate.bytes_in(secs(self.queue)).max(LEAST_QUEUE))
    }

    fn bottleneck(&self) -> Link {
        let mut link = self.steady_link(self.megabits);
        if let Some(Bucket::Shaper { burst } | Bucket::Policer { burst }) = self.bucket {
            link.burst = mbit(self.megabits).bytes_in(secs(burst)).max(LEAST_QUEUE);
        }
        if let Some(Bucket::Policer { .. }) = self.bucket {
            link.queue = 0;
        }
        if let Some(change) = self.change {
            for tenth in 1..(SECONDS * 10.0) as u32 {
                let time = f64::from(tenth) / 10.0;
                let rate = mbit(self.megabits * change.share_at(time));
                link.capacity = link.capacity.then(secs(time), rate);
            }
        }
        link
    }
}

impl Change {
    fn share_at(self, time: f64) -> f64 {
        match self {
            Self::Steps { low, period } if (time / period).fract() >= 0.5 => low,
            Self::Steps { .. } => 1.0,
            Self::Fades { low, period } => low.powf((1.0 - (TAU * time / period).cos()) / 2.0),
        }
    }
}

impl fmt::Display for Draw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, megabits, rtt, queue, flows, .. } = *self;
        write!(f, "seed {seed}: {megabits:.1} Mbit/s, RTT {:.0} ms", rtt * 1e3)?;
        write!(f, ", queue {:.0} ms", queue * 1e3)?;
        if self.loss > 0.0 {
            write!(f, ", loss {:.1}% in runs of {:.0}", self.loss * 100.0, self.loss_run)?;
        }
        if self.jitter > 0.0 {
            write!(f, ", jitter {:.0} ms", self.jitter * 1e3)?;
        }
        if flows > 1 {
            write!(f, ", {flows} flows with RTTs up to {:.0} ms", rtt * self.rtt_spread * 1e3)?;
        }
        let others: [Option<&dyn fmt::Debug>; 5] = [
            self.growth.as_ref().map(|it| it as _),
            self.outages.as_ref().map(|it| it as _),
            self.bucket.as_ref().map(|it| it as _),
            self.change.as_ref().map(|it| it as _),
            (self.way_back != WayBack::Clean).then_some(&self.way_back),
        ];
        others.into_iter().flatten().try_for_each(|trouble| write!(f, ", {trouble:.2?}"))
    }
}
