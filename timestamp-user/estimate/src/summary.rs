//! Figures over many samples.

use std::fmt;
use std::time::Duration;

use quicstamp_proto::Sample;

use crate::DelayEstimator;

/// Why there is no estimate. None is better than a guess.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unknown {
    /// Too few trains came back with enough of their stamps.
    TooFewStamps,
    /// The path did not slow the packets down, so it is faster than they were sent.
    NotSaturated,
    /// The trains disagree.
    Inconsistent,
}

impl fmt::Display for Unknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooFewStamps => "too few packets in a row were stamped",
            Self::NotSaturated => "the path is faster than the packets were sent",
            Self::Inconsistent => "the measurements disagree",
        })
    }
}

/// The distribution of some times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: Duration,
    /// Nine in ten are at most this.
    pub p90: Duration,
    /// 99 in 100 are at most this.
    pub p99: Duration,
    /// The largest.
    pub max: Duration,
}

impl Percentiles {
    /// Returns `None` for no times.
    pub fn of(times: impl IntoIterator<Item = Duration>) -> Option<Self> {
        let mut times = Vec::from_iter(times);
        times.sort_unstable();
        let max = *times.last()?;
        let at = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1];
        Some(Self { p50: at(50), p90: at(90), p99: at(99), max })
    }
}

/// What the samples of one path tell about its delay.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// The time in queues on the way to the peer.
    pub queueing: Percentiles,
    /// The change in delay from each packet to the next (RFC 3393), without its sign.
    pub jitter: Percentiles,
    /// The round trip.
    pub rtt: Percentiles,
    /// The share of the packets that arrived after one that was sent later (RFC 4737).
    pub reordered_share: f64,
}

impl Summary {
    /// Takes samples in any order. It needs two.
    pub fn of(samples: &[Sample]) -> Option<Self> {
        let mut samples = samples.to_vec();
        samples.sort_unstable_by_key(|sample| sample.packet_number);
        let change = |[a, b]: &[Sample; 2]| (a.received + (b.sent - a.sent)).abs_diff(b.received);
        let mut estimator = DelayEstimator::default();
        let mut first_of_the_later = Duration::MAX;
        let overtaken = samples.iter().rev().filter(|sample| {
            first_of_the_later = first_of_the_later.min(sample.received);
            first_of_the_later < sample.received
        });
        Some(Self {
            reordered_share: overtaken.count() as f64 / samples.len() as f64,
            jitter: Percentiles::of(samples.array_windows().map(change))?,
            queueing: Percentiles::of(
                samples.iter().map(|sample| estimator.update(sample).queueing),
            )?,
            rtt: Percentiles::of(samples.iter().map(Sample::rtt))?,
        })
    }
}

/// The lower quartile, the median and the upper quartile of some values.
pub(crate) fn quartiles(values: &[f64]) -> Option<[f64; 3]> {
    let mut values = values.to_vec();
    values.sort_unstable_by(f64::total_cmp);
    let last = values.len().checked_sub(1)?;
    Some([values[last.div_ceil(4)], values[last / 2], values[last - last.div_ceil(4)]])
}
