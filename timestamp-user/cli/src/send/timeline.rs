//! A transfer's rate and queue over time, in memory that does not grow with its packets.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::{Rate, Sample};
use serde::{Deserialize, Serialize};

use super::Outcome;
use crate::export::Plot;
use crate::progress::Second;

const STEP: Duration = Duration::from_millis(100);

/// Delays are counted in these.
const GRAIN: Duration = Duration::from_micros(100);

/// How many packets had each delay.
#[derive(Default)]
pub(super) struct Delays(BTreeMap<u32, u64>);

impl Delays {
    fn add(&mut self, delay: Duration) {
        *self.0.entry(delay.div_duration_f64(GRAIN).round() as u32).or_default() += 1;
    }

    pub(super) fn count(&self) -> u64 {
        self.0.values().sum()
    }

    /// The microseconds that `percent` of them stayed within.
    pub(super) fn within(&self, percent: u64) -> Option<f64> {
        let mut left = (self.count() * percent).div_ceil(100);
        let (&grains, _) = self.0.iter().find(|&(_, &count)| {
            left = left.saturating_sub(count);
            left == 0
        })?;
        Some((GRAIN * grains).as_micros() as f64)
    }
}

pub(super) struct Timeline {
    start: Instant,
    estimator: DelayEstimator,
    pub(super) queueing: Delays,
    /// One-way delays, before the transfer and during it.
    pub(super) idle: Delays,
    pub(super) loaded: Delays,
    done: Vec<Step>,
    current: Step,
    /// How many of the steps have been shown as seconds, and how many seconds those were.
    shown: (usize, u64),
    /// The payload that has been acknowledged, and when that last grew.
    pub(super) acknowledged: (u64, Duration),
    /// The longest time in which it did not.
    pub(super) longest_gap: Duration,
}

/// What has been acknowledged in about 100 ms.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Step {
    /// Since the start.
    end: Duration,
    length: Duration,
    bytes: u64,
    samples: u64,
    longest: Option<Duration>,
}

impl Timeline {
    pub(super) fn new() -> Self {
        let (estimator, queueing, idle, loaded, done, current, shown, acknowledged, longest_gap) =
            Default::default();
        let start = Instant::now();
        Self {
            start,
            estimator,
            queueing,
            idle,
            loaded,
            done,
            current,
            shown,
            acknowledged,
            longest_gap,
        }
    }

    pub(super) fn add_idle(&mut self, sample: &Sample) {
        self.idle.add(self.estimator.update(sample).one_way);
    }

    pub(super) const fn start(&mut self, now: Instant) {
        self.start = now;
    }

    pub(super) fn add(&mut self, sample: &Sample) {
        let delay = self.estimator.update(sample);
        self.queueing.add(delay.queueing);
        self.loaded.add(delay.one_way);
        self.current.samples += 1;
        self.current.longest = self.current.longest.max(Some(delay.queueing));
    }

    pub(super) fn set_acknowledged(&mut self, now: Instant, bytes: u64) {
        let (time, (before, last)) = (now - self.start, self.acknowledged);
        self.longest_gap = self.longest_gap.max(time - last);
        if bytes > before {
            self.current.bytes += bytes - before;
            self.acknowledged = (bytes, time);
        }
    }

    /// Returns the second that has ended, if one has.
    pub(super) fn advance(&mut self, now: Instant, rtt: Duration) -> Option<Second> {
        let time = now - self.start;
        let is_second = time.as_secs() > self.shown.1;
        if is_second || time >= self.current.end + STEP {
            self.finish(now);
        }
        let steps = is_second.then(|| &self.done[self.shown.0..])?;
        self.shown = (self.done.len(), time.as_secs());
        let bytes = steps.iter().map(|step| step.bytes).sum();
        let longest = steps.iter().filter_map(|step| step.longest).max();
        Some(Second {
            second: time.as_secs(),
            goodput_bps: Some(Rate::of(bytes, steps.iter().map(|step| step.length).sum()).bps()),
            samples: steps.iter().map(|step| step.samples).sum(),
            max_queueing_delay_us: longest.map(|longest| longest.as_micros() as f64),
            rtt_us: Some(rtt.as_micros() as f64),
            ..Second::default()
        })
    }

    /// Ends the step that is under way.
    pub(super) fn finish(&mut self, now: Instant) {
        let end = now - self.start;
        self.done.push(Step { end, length: end - self.current.end, ..self.current });
        self.current = Step { end, ..Step::default() };
    }

    pub(super) fn into_steps(self) -> Vec<Step> {
        self.done
    }
}

pub(super) fn plots(outcomes: &[Outcome]) -> Vec<Plot> {
    let series = |value: fn(&Step) -> Option<f64>| {
        outcomes.iter().map(move |Outcome { report, steps }| {
            let point = |step: &Step| Some((step.end.as_secs_f64(), value(step)?));
            (report.direction.name(), steps.iter().filter_map(point).collect())
        })
    };
    // A second's end may cut a step too short to have a rate.
    let rate = |step: &Step| {
        (step.length >= STEP / 2).then(|| Rate::of(step.bytes, step.length).bps() as f64 / 1e6)
    };
    let queue = |step: &Step| Some(step.longest?.as_secs_f64() * 1e3);
    vec![
        Plot::lines("Goodput", "rate (Mbit/s)", series(rate)),
        Plot::lines("Longest queueing delay in each 100 ms", "delay (ms)", series(queue)),
    ]
}
