//! What lies between clients and servers. It has no clock, so it serves the relay and simulations.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quicstamp_proto::Rate;

use crate::{Capacity, Link};

/// Both directions.
#[derive(Clone, Debug)]
pub struct Path {
    /// Towards the servers.
    pub up: Way,
    /// Towards the clients.
    pub down: Way,
    /// Without queues. Each direction has half.
    pub rtt: Duration,
    /// Longer datagrams are dropped, and nobody is told.
    pub mtu: usize,
    /// While one of these lasts, every datagram is lost, in both directions.
    pub outages: Vec<Range<Duration>>,
    /// What each flow, by its number, has on top of `rtt`. Flows beyond the list have nothing.
    pub extra_rtts: Vec<Duration>,
    random: fastrand::Rng,
}

/// One direction: losses, then a bottleneck, then delays.
#[derive(Clone, Debug)]
pub struct Way {
    /// The share of the datagrams that is lost by chance.
    pub loss: f64,
    /// The mean number of datagrams in a run of such losses. At 1, each loss is independent.
    pub loss_run: f64,
    /// The bottleneck.
    pub link: Link,
    /// A further delay. Datagrams stay in order.
    pub delay: Delay,
    /// The deviation of a folded Gaussian delay. Datagrams stay in order.
    pub jitter: Duration,
    /// The share of the datagrams that others overtake, and by how much those are late.
    pub reordering: (f64, Duration),
    /// When the last one that is in order comes out.
    last: Duration,
    /// Whether the last datagram was lost by chance.
    is_losing: bool,
}

/// When a datagram leaves the bottleneck, and when it comes out at the far end.
#[derive(Clone, Copy, Debug)]
pub struct Passage {
    /// From the bottleneck.
    pub left: Duration,
    /// At the far end.
    pub arrived: Duration,
}

impl Path {
    /// A clean path whose way back has no bottleneck.
    pub fn new(up: Link, rtt: Duration) -> Self {
        let down = Link::new(Capacity::steady(Rate::from_bps(100_000_000_000)), u64::MAX);
        Self {
            up: Way::new(up),
            down: Way::new(down),
            rtt,
            mtu: usize::MAX,
            outages: Vec::new(),
            extra_rtts: Vec::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// The same path, with its random losses and delays drawn from `seed`.
    #[must_use]
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.random = fastrand::Rng::with_seed(seed);
        self
    }

    /// The round trip of `flow` without queues.
    pub fn rtt_of(&self, flow: usize) -> Duration {
        self.rtt + self.extra_rtts.get(flow).copied().unwrap_or_default()
    }

    /// A datagram of `flow` comes at `now`. Returns what becomes of it, unless it is dropped.
    pub fn carry(
        &mut self,
        now: Duration,
        (flow, is_up): (usize, bool),
        len: usize,
    ) -> Option<Passage> {
        let detour = (self.rtt_of(flow) - self.rtt) / 2;
        let is_away = self.outages.iter().any(|outage| outage.contains(&now));
        let (way, random) = (if is_up { &mut self.up } else { &mut self.down }, &mut self.random);
        if len > self.mtu || is_away || way.loses(random) {
            return None;
        }
        let left = way.link.offer(now, flow, len)?;
        let mut due = left + self.rtt / 2 + way.delay.at(left);
        if !way.jitter.is_zero() {
            due += way.jitter.mul_f64(gaussian(random).abs());
        }
        way.last = way.last.max(due);
        let (share, lateness) = way.reordering;
        let is_late = share > 0.0 && random.f64() < share;
        let arrived = if is_late { way.last + lateness } else { way.last };
        Some(Passage { left, arrived: arrived + detour })
    }
}

impl Way {
    fn new(link: Link) -> Self {
        Self {
            loss: 0.0,
            loss_run: 1.0,
            link,
            delay: Delay(None),
            jitter: Duration::ZERO,
            reordering: (0.0, Duration::ZERO),
            last: Duration::ZERO,
            is_losing: false,
        }
    }

    /// Whether the next datagram is lost by chance, after Gilbert's model with two states.
    fn loses(&mut self, random: &mut fastrand::Rng) -> bool {
        let run_goes_on = if self.is_losing { 1.0 - 1.0 / self.loss_run } else { 0.0 };
        let chance = run_goes_on + self.loss / self.loss_run;
        self.is_losing = self.loss > 0.0 && random.f64() < chance;
        self.is_losing
    }
}

/// By Box and Muller.
fn gaussian(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

/// A delay that depends on the time.
#[derive(Clone)]
pub struct Delay(Option<Arc<dyn Fn(f64) -> f64 + Send + Sync>>);

impl Delay {
    /// From a function of seconds to seconds.
    pub fn new(seconds: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(seconds)))
    }

    /// Rises evenly to `height` seconds and falls back at once, every 3 s, as a queue under CUBIC does.
    pub fn sawtooth(height: f64) -> Self {
        Self::new(move |time| height * (time / 3.0).fract())
    }

    /// Reads a trace in which each line is the delay in milliseconds of the next 10 ms. It repeats.
    pub fn parse_trace(text: &str) -> Result<Self> {
        let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
        let parse = |(number, line): (u32, &str)| {
            line.parse().with_context(|| format!("line {number} is no count of milliseconds"))
        };
        let delays: Vec<u16> =
            lines.filter(|(_, line)| !line.is_empty()).map(parse).collect::<Result<_>>()?;
        ensure!(!delays.is_empty(), "the trace is empty");
        Ok(Self::new(move |time| f64::from(delays[(time * 100.0) as usize % delays.len()]) / 1e3))
    }

    fn at(&self, time: Duration) -> Duration {
        let at = |seconds: &Arc<dyn Fn(f64) -> f64 + Send + Sync>| seconds(time.as_secs_f64());
        self.0.as_ref().map_or(Duration::ZERO, |seconds| Duration::from_secs_f64(at(seconds)))
    }
}

impl fmt::Debug for Delay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delay").finish_non_exhaustive()
    }
}
