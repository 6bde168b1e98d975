//! Holds the rate against delay on the way back, which ACK times cannot tell from a queue ahead.
//!
//! The law yields to any delay, and would shrink the window to nothing for a delay that is not this
//! flow's doing. Such a delay shows itself: the flow has yielded, and the delay has not fallen. Rounds
//! of that kind are *evidence*. With enough of it the flow *holds* the rate that it has whenever the
//! delay is gone. Evidence fades, so the flow yields again now and then, and tests the delay anew.
//!
//! Earns, on ACK times, 29 runs with under half of CUBIC's rate, in place of 103. It has a cost: where
//! the way back is clean, 85% of the video runs are good in place of 91%.

use super::floor::{LONG, NOISE};
use super::rounds::Round;

/// A flow has yielded once it is below this share of its usual rate. To drain a queue during a hold, a
/// flow goes down to the same share, and no further.
const YIELDED: f64 = 0.8;

/// The evidence and the usual rate fade over this many seconds.
const MEMORY: f64 = 25.0;

/// This many seconds of evidence start a hold.
const ENOUGH: f64 = 0.3;

/// A queue that grows by more than this many seconds in a second, for two rounds, is taken for the
/// flow's own. The link has narrowed, or the held rate was too high.
/// Earns 13 paths on ACK times.
const STEEP: f64 = 0.1;

/// The flow yields to any delay beyond this, whoever causes it.
const MOST_DELAY: f64 = 0.25;

/// The flow's state at the end of a round.
#[derive(Clone, Copy, Debug)]
pub(super) struct Flow {
    /// The delivery rate.
    pub(super) rate: f64,
    /// The bytes a second that the window lets the flow send.
    pub(super) allowed: f64,
    pub(super) packet: f64,
    /// The part of a wait that jitter explains.
    pub(super) jitter: f64,
    pub(super) is_app_limited: bool,
    pub(super) is_stamped: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Hold {
    /// The rate that the flow has while the queue is short.
    usual: f64,
    evidence: f64,
    /// Whether the flow had yielded to a long queue in the round before.
    had_yielded: bool,
    /// Whether the queue grew steeply in the round before.
    was_steep: bool,
}

impl Hold {
    /// The rate that is held, or zero.
    pub(super) fn rate(&self) -> f64 {
        if self.is_on() { self.usual } else { 0.0 }
    }

    pub(super) fn is_on(&self) -> bool {
        self.evidence > ENOUGH
    }

    /// The window that carries the held rate through `queue`.
    pub(super) fn window(&self, pipe: f64, queue: f64, is_draining: bool) -> f64 {
        let share = if is_draining { YIELDED } else { 1.0 };
        share * self.rate() * (pipe + queue.min(MOST_DELAY))
    }

    pub(super) fn on_round(&mut self, round: Round, flow: Flow, aim: f64) {
        let is_long = round.queue > self.long_queue(flow, aim);
        let kept = (-round.length / MEMORY).exp();
        self.evidence *= kept;
        self.usual = (self.usual * kept).max(round.delivered);

        let is_steep = round.growth > STEEP * round.length;
        let is_own = round.queue > MOST_DELAY || is_long && is_steep && self.was_steep;
        self.was_steep = is_steep;
        if is_own {
            self.usual = YIELDED * round.delivered;
        }

        let has_fallen = round.growth < -NOISE;
        if !is_long {
            self.usual += (flow.rate.min(flow.allowed) - self.usual).max(0.0) / 2.0;
        } else if self.had_yielded && !has_fallen && flow.rate < YIELDED * self.usual {
            self.evidence += round.length;
        }
        self.had_yielded = is_long && flow.allowed < YIELDED * self.usual;
        // Stamps show the delay ahead alone, and the flow must yield to all of that.
        if flow.is_stamped || round.queue > MOST_DELAY {
            self.evidence = 0.0;
        }
    }

    /// Flows that share a queue keep it shorter than this. An application-limited flow has no window to
    /// claim its share with, so it dwindles in a much shorter queue.
    fn long_queue(&self, flow: Flow, aim: f64) -> f64 {
        if flow.is_app_limited {
            aim + flow.jitter + 2.0 * flow.packet / self.usual.max(1.0)
        } else {
            LONG * aim + 1.5 * flow.packet / flow.rate
        }
    }
}
