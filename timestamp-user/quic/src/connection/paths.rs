//! What the low-latency controllers of one connection share: the samples, and their rates.

use std::time::{Duration, Instant};

use quicstamp_estimate::{Outlook, Times};
use quicstamp_proto::{Rate, Sample};

/// Samples wait for the end of their ACK. More than this can only be those of paths that have gone.
const MAX_WAITING: usize = 1 << 16;

/// A path adds to the target rate for this long after its last ACK.
const PATH_LIFE: Duration = Duration::from_secs(2);

/// The target rate is announced when it has changed by one part in so many.
const PRECISION: u64 = 50;

#[derive(Debug, Default)]
pub(crate) struct Paths {
    pub(crate) waiting: Vec<Sample>,
    /// Of each path, with when it was set. The newest is last.
    outlooks: Vec<(u32, Outlook, Instant)>,
    announced: Rate,
}

impl Paths {
    pub(crate) fn on_samples(&mut self, samples: &[Sample]) {
        if self.waiting.len() > MAX_WAITING {
            self.waiting.clear();
        }
        self.waiting.extend(samples);
    }

    pub(crate) fn set(&mut self, now: Instant, path: u32, outlook: Outlook) {
        self.outlooks.retain(|&(other, _, time)| other != path && now < time + PATH_LIFE);
        self.outlooks.push((path, outlook, now));
    }

    pub(crate) fn target_rate(&self, now: Instant) -> Rate {
        let rates = self.outlooks.iter().map(|(_, outlook, _)| outlook.target_rate(now).bps());
        Rate::from_bps(rates.fold(0, u64::saturating_add))
    }

    /// Of the path that was last heard of.
    pub(crate) fn times(&self) -> Option<Times> {
        self.outlooks.last().map(|(_, outlook, _)| outlook.times())
    }

    /// The connection's rate, if that is worth announcing.
    pub(crate) fn news(&mut self, now: Instant) -> Option<Rate> {
        let sum = self.target_rate(now);
        let is_news = sum.bps().abs_diff(self.announced.bps()) > self.announced.bps() / PRECISION;
        is_news.then(|| self.announce(now))
    }

    pub(crate) fn announce(&mut self, now: Instant) -> Rate {
        self.announced = self.target_rate(now);
        self.announced
    }
}
