//! What a link can carry, over time.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quicstamp_proto::Rate;

/// The bytes that may leave at each line of a trace.
const SLOT: u64 = 1500;

/// Rates that follow each other, or a trace.
#[derive(Clone, Debug)]
pub struct Capacity(Kind);

#[derive(Clone, Debug)]
enum Kind {
    /// Each with its start, and the bytes until then.
    Steps(Vec<(Duration, u64, Rate)>),
    /// Milliseconds in ascending order. The last is above zero, and there the trace repeats.
    Trace(Vec<u64>),
}

impl Capacity {
    /// A rate that stays.
    pub fn steady(rate: Rate) -> Self {
        Self(Kind::Steps(vec![(Duration::ZERO, 0, rate)]))
    }

    /// Changes to `rate` at `time`, which follows all earlier changes. A trace stays as it is.
    #[must_use]
    pub fn then(mut self, time: Duration, rate: Rate) -> Self {
        let bytes = self.bytes_until(time);
        if let Kind::Steps(steps) = &mut self.0 {
            steps.push((time, bytes, rate));
        }
        self
    }

    /// Reads mahimahi's format: each line is a millisecond at which 1,500 bytes may leave.
    pub fn parse_trace(text: &str) -> Result<Self> {
        let mut times = Vec::new();
        let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
        for (number, line) in lines.filter(|(_, line)| !line.is_empty()) {
            let time: u32 = line
                .parse()
                .with_context(|| format!("line {number} is no count of milliseconds"))?;
            ensure!(times.last() <= Some(&time.into()), "line {number} goes back in time");
            times.push(u64::from(time));
        }
        ensure!(times.last() > Some(&0), "the trace is empty, or takes no time");
        Ok(Self(Kind::Trace(times)))
    }

    /// Two minutes like a cellular downlink: a rate that wanders around `typical` by a factor of
    /// about two, service in bursts, and an outage of up to a second about every 30 s.
    pub fn cellular(typical: Rate, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut times, mut level, mut owed, mut time) = (Vec::new(), 0.0_f64, 0.0, 0);
        while time < 120_000 {
            let gap = 1 + (-3.0 * (1.0 - random.f64()).ln()) as u64;
            // The logarithm of the rate walks at random, and is back at its mean after some 2 s.
            let kept = (-(gap as f64) / 2000.0).exp();
            level = kept * level + (1.0 - kept * kept).sqrt() * (random.f64() - 0.5) * 2.0;
            let bytes = typical.bytes_in(Duration::from_millis(gap)) as f64 * level.exp();
            owed += bytes / SLOT as f64 * 2.0 * random.f64();
            time += gap + if random.u64(..30_000) < gap { random.u64(200..1000) } else { 0 };
            times.extend(std::iter::repeat_n(time, owed as usize));
            owed = owed.fract();
        }
        times.push(time);
        Self(Kind::Trace(times))
    }

    /// After how long a trace repeats.
    pub fn period(&self) -> Option<Duration> {
        match &self.0 {
            Kind::Steps(_) => None,
            Kind::Trace(times) => times.last().copied().map(Duration::from_millis),
        }
    }

    /// The bytes that can have left before `time`.
    pub fn bytes_until(&self, time: Duration) -> u64 {
        match &self.0 {
            Kind::Steps(steps) => {
                let (start, bytes, rate) = steps[steps.partition_point(|step| step.0 <= time) - 1];
                bytes + rate.bytes_in(time - start)
            }
            Kind::Trace(times) => {
                let (time, period) = (time.as_millis() as u64, times[times.len() - 1]);
                let slots = times.partition_point(|&slot| slot <= time % period) as u64;
                (time / period * times.len() as u64 + slots) * SLOT
            }
        }
    }

    /// When so many bytes can have left.
    pub(crate) fn time_of(&self, bytes: u64) -> Duration {
        match &self.0 {
            Kind::Steps(steps) => {
                let (start, before, rate) =
                    steps[steps.partition_point(|step| step.1 <= bytes) - 1];
                start + rate.time_for(bytes - before)
            }
            Kind::Trace(times) => {
                let (slot, len) = (bytes.saturating_sub(1) / SLOT, times.len() as u64);
                let rounds = slot / len * times[times.len() - 1];
                Duration::from_millis(rounds + times[(slot % len) as usize])
            }
        }
    }
}
