//! An upload's rate and queue over time, in memory that does not grow with its packets.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::{Rate, Sample};
use quinn::ConnectionStats;

use crate::export::Plot;

const STEP: Duration = Duration::from_millis(100);

/// Progress is shown after so many steps.
const SHOWN: usize = 10;

/// Delays are counted in these.
const GRAIN: Duration = Duration::from_micros(100);

/// A packet's header, its STREAM frame's and its tag, about.
const OVERHEAD: u64 = 34;

pub(super) struct Timeline {
    start: Instant,
    estimator: DelayEstimator,
    /// How many packets had each delay.
    delays: BTreeMap<u32, u64>,
    done: Vec<Step>,
    current: Step,
    /// The sample with the largest packet number.
    newest: Option<Sample>,
    /// The payload up to that one. A packet without a sample counts as much as the next that has one.
    payload: u64,
    /// The lost bytes that have been taken off the steps.
    lost: u64,
}

/// The packets that stamps have shown to have arrived in one step, with those between them.
#[derive(Clone, Copy, Default)]
struct Step {
    /// Since the start.
    end: Duration,
    length: Duration,
    bytes: u64,
    longest: Duration,
}

impl Timeline {
    pub(super) fn new(start: Instant) -> Self {
        let (estimator, delays, done, current) = Default::default();
        Self { start, estimator, delays, done, current, newest: None, payload: 0, lost: 0 }
    }

    pub(super) fn add(&mut self, sample: &Sample) {
        let queueing = self.estimator.update(sample).queueing;
        *self.delays.entry(queueing.div_duration_f64(GRAIN).round() as u32).or_default() += 1;
        self.current.longest = self.current.longest.max(queueing);
        let previous = self.newest.map(|newest| newest.packet_number);
        if previous < Some(sample.packet_number) {
            let packets = previous.map_or(1, |previous| sample.packet_number - previous);
            self.current.bytes += packets * sample.size as u64;
            self.payload += packets * (sample.size as u64).saturating_sub(OVERHEAD);
            self.newest = Some(*sample);
        }
    }

    /// So many bytes have been lost since the start. Their packets were counted between the others.
    pub(super) fn set_lost(&mut self, bytes: u64) {
        let news = bytes.saturating_sub(self.lost).min(self.current.bytes);
        (self.lost, self.current.bytes) = (self.lost + news, self.current.bytes - news);
    }

    pub(super) fn samples(&self) -> u64 {
        self.delays.values().sum()
    }

    /// About how many bytes have arrived, and in what time. quinn does not tell that of a stream.
    pub(super) fn delivered(&self, stats: &ConnectionStats) -> (u64, Duration) {
        let time = self.newest.map_or(Duration::ZERO, |newest| newest.acked - self.start);
        (self.payload.saturating_sub(stats.path.lost_bytes), time)
    }

    pub(super) fn advance(&mut self, now: Instant) {
        if now < self.start + self.current.end + STEP {
            return;
        }
        self.finish(now);
        if let (Some(last), 0) = (self.done.last_chunk::<SHOWN>(), self.done.len() % SHOWN) {
            let bytes = last.iter().map(|step| step.bytes).sum();
            let rate = Rate::of(bytes, last.iter().map(|step| step.length).sum());
            let longest = last.iter().map(|step| step.longest).max().unwrap_or_default();
            let (seconds, millis) = (self.current.end.as_secs(), longest.as_secs_f64() * 1e3);
            log::info!("{seconds:4} s  {rate}, up to {millis:.1} ms in queues");
        }
    }

    /// Ends the step that is under way.
    pub(super) fn finish(&mut self, now: Instant) {
        let end = now - self.start;
        self.done.push(Step { end, length: end - self.current.end, ..self.current });
        self.current = Step { end, ..Step::default() };
    }

    /// The queueing delay that `percent` of the stamped packets stayed within.
    pub(super) fn queueing(&self, percent: u64) -> Option<Duration> {
        let mut left = (self.samples() * percent).div_ceil(100);
        let (&grains, _) = self.delays.iter().find(|&(_, &count)| {
            left = left.saturating_sub(count);
            left == 0
        })?;
        Some(GRAIN * grains)
    }

    pub(super) fn plots(&self) -> Vec<Plot> {
        let series = |value: fn(&Step) -> f64| {
            [(
                "upload",
                self.done.iter().map(|step| (step.end.as_secs_f64(), value(step))).collect(),
            )]
        };
        let rate = series(|step| Rate::of(step.bytes, step.length.max(STEP)).bps() as f64 / 1e6);
        let queue = series(|step| step.longest.as_secs_f64() * 1e3);
        vec![
            Plot::lines("Rate of arrival", "rate (Mbit/s)", rate),
            Plot::lines("Longest forward queueing delay in each 100 ms", "delay (ms)", queue),
        ]
    }
}
