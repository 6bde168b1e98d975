//! Flows over one [`Path`], on a virtual clock.
//!
//! The controller and the path are the real ones. Around them is a model of quinn: its CUBIC, its
//! pacer, its ACKs and its loss detection. `bench links` prints it beside live runs.

#![expect(missing_docs, reason = "test support, whose names say what the plain parts do")]

mod cubic;
mod flow;
mod pacer;
pub mod population;
mod receiver;
mod recovery;
pub mod sender;
mod source;

use std::time::{Duration, Instant};

use quicstamp_estimate::LowLatency;
use quicstamp_proto::Rate;
use quicstamp_testbed::{Capacity, Link, Path, Usage};

pub use self::flow::{Flow, Stamps};
pub use self::source::{Message, Source};

pub const PACKET: u64 = 1452;
pub const INITIAL_WINDOW: u64 = 12_000;

pub fn mbit(rate: f64) -> Rate {
    Rate::from_bps((rate * 1e6) as u64)
}

pub fn secs(time: f64) -> Duration {
    Duration::from_secs_f64(time)
}

/// An RTT of 40 ms and a queue of 450 kB.
pub fn usual(capacity: Capacity) -> Path {
    Path::new(Link::new(capacity, 450_000), Duration::from_millis(40))
}

pub fn steady(megabits: f64) -> Path {
    usual(Capacity::steady(mbit(megabits)))
}

/// Panics unless the link was `used` at least that much, with a p95 queue of at most `p95_ms`.
#[track_caller]
pub fn expect(usage: Usage, used: f64, p95_ms: f64) {
    assert!(usage.used >= used && usage.p95 <= secs(p95_ms / 1e3), "{usage:.3?}");
}

/// What a flow goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Stamps,
    AckTimes,
    Cubic,
}

pub struct Sim {
    pub path: Path,
    /// A packet that waits for longer is marked by ECN.
    pub marking: Duration,
    pub flows: Vec<Flow>,
    pub now: Duration,
    origin: Instant,
    random: fastrand::Rng,
}

impl Sim {
    pub fn new(path: Path) -> Self {
        Self {
            path,
            marking: Duration::from_secs(1 << 20),
            flows: Vec::new(),
            now: Duration::ZERO,
            origin: Instant::now(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// With one flow that always has something to send.
    pub fn with(path: Path, control: Control) -> Self {
        let mut sim = Self::new(path);
        sim.add(control);
        sim
    }

    /// Adds an upload that always has something to send.
    pub fn add(&mut self, control: Control) -> &mut Flow {
        self.add_with(control, LowLatency::TARGET)
    }

    pub fn add_with(&mut self, control: Control, target: Duration) -> &mut Flow {
        let logic = LowLatency::new(self.instant(), Duration::ZERO, target, INITIAL_WINDOW);
        let connection = self.flows.last().map_or(0, |last| last.connection + 1);
        let mut flow = Flow::new(connection, self.now, self.path.rtt_of(connection));
        flow.logic = (control != Control::Cubic).then_some(logic);
        if control != Control::Stamps {
            flow.stamps = |_, _| None;
        }
        self.flows.push_mut(flow)
    }

    /// Adds a connection whose ends both always have something to send, and returns its two flows.
    pub fn add_two_way(&mut self, control: Control) -> &mut [Flow] {
        let first = self.flows.len();
        let connection = self.add(control).connection;
        let down = self.add(control);
        down.connection = connection;
        down.is_up = false;
        &mut self.flows[first..]
    }

    pub fn instant(&self) -> Instant {
        self.origin + self.now
    }

    /// Runs until `end`, in seconds.
    pub fn run(&mut self, end: f64) {
        let end = secs(end);
        let mut flows = std::mem::take(&mut self.flows);
        let mut due = Vec::from_iter(flows.iter().map(|flow| flow.next_event()));
        while let Some((index, &time)) = due.iter().enumerate().min_by_key(|&(_, time)| time)
            && time <= end
        {
            self.now = self.now.max(time);
            let is_opposite = |&other: &usize| {
                other != index && flows[other].connection == flows[index].connection
            };
            if let Some(other) = (0..flows.len()).find(is_opposite) {
                let [flow, opposite] = flows.get_disjoint_mut([index, other]).unwrap();
                flow.step(self, Some(opposite));
                due[other] = opposite.next_event();
            } else {
                flows[index].step(self, None);
            }
            due[index] = flows[index].next_event();
        }
        (self.flows, self.now) = (flows, self.now.max(end));
    }

    /// Runs until `end`, and returns what the link has counted since `start`.
    pub fn measure(&mut self, start: f64, end: f64) -> Usage {
        self.run(end);
        self.path.up.link.usage(secs(start)..secs(end))
    }
}
