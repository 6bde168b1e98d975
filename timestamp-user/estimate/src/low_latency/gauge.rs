//! What the samples say of a path at this moment.

use std::time::{Duration, Instant};

use quicstamp_proto::Sample;

use super::floor::Floor;
use super::flow::Flow;
use super::seconds;

/// A queue below this share of the target counts as empty.
const EMPTY: f64 = 0.1;

/// So does up to this much more, if the link takes that long for one packet.
const SLOW_LINK: f64 = 0.3;

/// How much more than is delivered a path may carry, if no packet waits for another.
const LONE_GAIN: f64 = 1.25;

/// A gap between arrivals counts as this many seconds at most, unless the rate is that low.
const OUTAGE: f64 = 0.025;

/// Times are seconds since the first sample, on either clock, and rates are bytes a second.
#[derive(Clone, Debug)]
pub(super) struct Gauge {
    target: f64,
    origin: (Instant, Duration),
    pub(super) floor: Floor,
    pub(super) flow: Flow,
    pub(super) latest: Latest,
    /// When the last packet was sent that met no queue, or the last drain ended.
    pub(super) emptied: f64,
    /// How many packets in a row have not waited for the one before.
    lone: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Latest {
    pub(super) sent: f64,
    received: f64,
    pub(super) queue: f64,
    /// The time until its ACK, without the queue.
    pub(super) pipe: f64,
    held: f64,
    /// The floor when it was last noticeably lower, and when that packet was sent.
    level: f64,
    lowered: f64,
}

impl Gauge {
    pub(super) fn new(target: Duration, first: &Sample) -> Self {
        Self {
            target: target.as_secs_f64(),
            origin: (first.sent, first.received),
            floor: Floor::UNKNOWN,
            flow: Flow::default(),
            latest: Latest::default(),
            emptied: 0.0,
            lone: 0,
        }
    }

    pub(super) fn time(&self, instant: Instant) -> f64 {
        seconds(self.origin.0, instant)
    }

    /// A flow that came late has taken a standing queue for the floor.
    pub(super) fn is_floor_falling(&self) -> bool {
        self.latest.sent < self.latest.lowered + self.latest.pipe
    }

    /// `rate` is what the path is taken to offer, once that is known.
    pub(super) fn on_sample(
        &mut self,
        sample: &Sample,
        acked: Option<(Instant, u64)>,
        rate: Option<f64>,
    ) {
        let (sent, size) = (self.time(sample.sent), sample.size as f64);
        let received = sample.received.as_secs_f64() - self.origin.1.as_secs_f64();
        let is_first = self.floor.level().is_infinite();
        let rtt = sample.rtt().as_secs_f64();
        let held = (seconds(sample.sent, sample.acked) - rtt).max(0.0);
        let queue = self.floor.update(received - sent, rtt);

        let (first_sent, bytes) = acked.unwrap_or((sample.sent, 0));
        let elapsed = (received - self.latest.received).max(0.0);
        let waited = queue + seconds(first_sent, sample.sent).max(0.0);
        match rate {
            _ if is_first => {}
            Some(rate) => self.count(size, bytes as f64, (elapsed, waited), rate),
            None => self.flow.add(bytes as f64, elapsed, elapsed.min(waited)),
        }

        let level = self.floor.level();
        let is_lower = level < self.latest.level - EMPTY * self.target;
        self.latest = Latest {
            sent,
            received: self.latest.received + elapsed,
            queue,
            // A single delayed ACK is no reason for a burst.
            pipe: (rtt - queue).max(0.0) + held.min(self.latest.held),
            held,
            level: if is_lower { level } else { level.max(self.latest.level) },
            lowered: if is_lower { sent } else { self.latest.lowered },
        };
        // The floor may be from a packet that was shorter, and so quicker.
        let own_time = rate.map_or(0.0, |rate| size / rate).min(SLOW_LINK * self.target);
        if queue <= EMPTY * self.target + own_time {
            self.emptied = self.emptied.max(sent);
        }
    }

    fn count(&mut self, size: f64, bytes: f64, (elapsed, waited): (f64, f64), rate: f64) {
        // The floor may hide the time that the link takes for a packet. The first of a train then
        // tells nothing, and lone packets only that there is room for more.
        self.lone = if waited < elapsed / 2.0 { self.lone.saturating_add(1) } else { 0 };
        let room = if self.lone > 1 { LONE_GAIN * self.flow.delivered() } else { 0.0 };
        // An outage says nothing about the rate after it.
        let elapsed = elapsed.min(OUTAGE.max(2.0 * bytes.max(size) / rate));
        self.flow.add(bytes, elapsed, elapsed.min(waited.max(size / rate.max(room))));
    }
}
