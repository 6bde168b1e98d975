//! One-way delay and queueing delay.
//!
//! A packet's *transit* is its time of arrival less its time of sending, on two different clocks.
//! The *floor* is the transit that it would have had with no queue, and moves as the clocks drift.
//! Each sample bounds the floor: it lies at or below the transit, and by no more than the sample's
//! RTT lies above the least RTT. A Kalman filter follows the floor and its rate through those
//! bounds, so a standing queue, which only makes them wide, is not mistaken for drift.

use std::time::{Duration, Instant};

use quicstamp_proto::Sample;

/// The bounds of this many seconds make one measurement.
const STEP: f64 = 0.25;

/// The least RTT is that of the last one or two such periods. A queue that stands for longer
/// cannot be told from a longer route.
const RTT_PERIOD: f64 = 300.0;

/// The deviation of a bound, in seconds.
const NOISE: f64 = 10e-6;

/// The deviation of the clocks' relative rate at the start.
const FIRST_DRIFT: f64 = 200e-6;

/// By how much that rate wanders in a second.
const WANDER: f64 = 0.1e-6;

/// The delay of one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delay {
    /// The time from sending to arrival. It assumes that the path is symmetric while it has no
    /// queue, as at the start: only its changes are measured.
    pub one_way: Duration,
    /// How much of that the packet spent in queues.
    pub queueing: Duration,
}

/// Turns the samples of one path into delays, and follows the drift between the two clocks.
///
/// The first sample sets the phase shift between the clocks so that its one-way delay is half its
/// RTT. From then on the shift follows the drift and the least RTT.
#[derive(Clone, Debug, Default)]
pub struct DelayEstimator(Option<Tracker>);

impl DelayEstimator {
    /// Takes the next sample.
    pub fn update(&mut self, sample: &Sample) -> Delay {
        self.0.get_or_insert_with(|| Tracker::new(sample)).update(sample)
    }

    /// How much faster the peer's clock runs, in parts per million.
    pub fn drift_ppm(&self) -> f64 {
        self.0.as_ref().map_or(0.0, |tracker| tracker.floor.rate * 1e6)
    }
}

/// Times are seconds since the first sample, on either clock.
#[derive(Clone, Debug)]
struct Tracker {
    origin: (Instant, Duration),
    floor: Floor,
    /// How far above the predicted floor the true one lies, at least and at most, by the samples
    /// of this step.
    bounds: (f64, f64),
    /// Of the last period and of this one.
    least_rtts: [f64; 2],
    period_end: f64,
}

const UNBOUNDED: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);

impl Tracker {
    fn new(first: &Sample) -> Self {
        let floor = Floor {
            time: 0.0,
            level: 0.0,
            rate: 0.0,
            covariance: [NOISE.powi(2), 0.0, FIRST_DRIFT.powi(2)],
        };
        Self {
            origin: (first.sent, first.received),
            floor,
            bounds: UNBOUNDED,
            least_rtts: [first.rtt().as_secs_f64(); 2],
            period_end: RTT_PERIOD,
        }
    }

    fn update(&mut self, sample: &Sample) -> Delay {
        let (sent, origin) = (sample.sent, self.origin.0);
        let time =
            (sent - origin.min(sent)).as_secs_f64() - (origin - sent.min(origin)).as_secs_f64();
        let transit = sample.received.as_secs_f64() - self.origin.1.as_secs_f64() - time;
        if time >= self.floor.time + STEP {
            self.floor.measure(std::mem::replace(&mut self.bounds, UNBOUNDED));
            self.floor.advance(time);
        }

        let rtt = sample.rtt().as_secs_f64();
        let least_rtt = self.note_rtt(time, rtt);
        let (excess, above) = (rtt - least_rtt, transit - self.floor.at(time));
        self.bounds = (self.bounds.0.max(above - excess), self.bounds.1.min(above));

        let queueing = (above - self.bounds.1.min(0.0)).min(excess).max(0.0);
        let seconds = |value| Duration::try_from_secs_f64(value).unwrap_or_default();
        Delay { one_way: seconds(least_rtt / 2.0 + queueing), queueing: seconds(queueing) }
    }

    /// Returns the least RTT.
    fn note_rtt(&mut self, time: f64, rtt: f64) -> f64 {
        let least = |[last, this]: [f64; 2]| last.min(this);
        let before = least(self.least_rtts);
        if time >= self.period_end {
            (self.least_rtts, self.period_end) = ([self.least_rtts[1], rtt], time + RTT_PERIOD);
        }
        self.least_rtts[1] = self.least_rtts[1].min(rtt);
        // The floor may have been off by as much, which says nothing about its rate.
        let change = least(self.least_rtts) - before;
        self.floor.covariance[0] += change.powi(2);
        self.bounds.0 += change.min(0.0);
        before + change
    }
}

#[derive(Clone, Debug)]
struct Floor {
    time: f64,
    level: f64,
    rate: f64,
    /// Of the level, of both, and of the rate.
    covariance: [f64; 3],
}

impl Floor {
    fn at(&self, time: f64) -> f64 {
        self.level + self.rate * (time - self.time)
    }

    fn advance(&mut self, time: f64) {
        let (elapsed, [level, both, rate]) = (time - self.time, self.covariance);
        self.covariance = [
            level + elapsed * (2.0 * both + elapsed * rate),
            both + elapsed * rate,
            rate + elapsed * WANDER.powi(2),
        ];
        (self.level, self.time) = (self.at(time), time);
    }

    /// A prediction within the bounds is left alone. One outside is pulled to the nearer.
    fn measure(&mut self, (low, high): (f64, f64)) {
        let error = low.max(0.0).min(high);
        let deviation = NOISE + if error == 0.0 { (high - low).max(0.0) } else { 0.0 };
        let [mut level, both, mut rate] = self.covariance;
        if error.powi(2) > 25.0 * (level + deviation.powi(2)) {
            // The floor has stepped, or a clock has been slewed.
            level += error.powi(2);
            rate += (error / STEP).powi(2).min(FIRST_DRIFT.powi(2));
        }
        let total = level + deviation.powi(2);
        let gains = (level / total, both / total);
        self.level += gains.0 * error;
        self.rate += gains.1 * error;
        self.covariance = [level - gains.0 * level, both - gains.0 * both, rate - gains.1 * both];
    }
}
