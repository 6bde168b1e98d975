//! The queue that stands: the least that packets have met in a whole round trip.

use super::arrivals::Arrival;

/// A round is a round trip, and at least this long.
const SHORTEST: f64 = 0.05;

/// The queue is smoothed over this many arrivals, so that one lucky packet does not hide it.
const SMOOTHING: f64 = 4.0;

/// A round that has ended.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub(super) length: f64,
    /// The queue that has stood throughout.
    pub(super) queue: f64,
    /// By how much that queue has grown since the round before.
    pub(super) growth: f64,
    /// The bytes a second that have arrived.
    pub(super) delivered: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Rounds {
    /// The queue of the last few arrivals.
    pub(super) recent_queue: f64,
    /// The queue that stood throughout the last round.
    pub(super) standing_queue: f64,
    /// When the present round began, and when the packet was sent that began it.
    start: f64,
    start_sent: f64,
    least_queue: f64,
    bytes: f64,
}

impl Rounds {
    /// The arrival has met `queue`. Returns the round that it ends, if any.
    pub(super) fn follow(&mut self, arrival: &Arrival, queue: f64, aim: f64) -> Option<Round> {
        let &Arrival { now, sent, bytes, .. } = arrival;
        self.recent_queue += (queue - self.recent_queue) / SMOOTHING;
        self.recent_queue = self.recent_queue.min(queue + aim);
        self.least_queue = self.least_queue.min(self.recent_queue);
        self.bytes += bytes;
        let length = now - self.start;
        if sent <= self.start || length < SHORTEST {
            return None;
        }
        let round = Round {
            length,
            queue: self.least_queue,
            growth: self.least_queue - self.standing_queue,
            delivered: self.bytes / length.max(sent - self.start_sent),
        };
        *self = Self {
            recent_queue: self.recent_queue,
            standing_queue: round.queue,
            start: now,
            start_sent: sent,
            least_queue: f64::INFINITY,
            bytes: 0.0,
        };
        Some(round)
    }
}
