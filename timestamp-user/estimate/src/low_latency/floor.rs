//! The transit with no queue, and the drains that find it again.
//!
//! A drain is due a [`PERIOD`] after the queue was last at its lowest. All flows in a queue see that
//! moment, so they fall into step without a common clock.

use super::arrivals::Arrival;

/// Transits that differ by less are the same.
pub(super) const NOISE: f64 = 0.003;

/// Between drains. A longer route goes unnoticed for up to this long.
const PERIOD: f64 = 2.0;

/// The same on a long path, in pipes, and while the floor is in doubt.
const PERIOD_PIPES: f64 = 16.0;
const DOUBTFUL_PERIOD_PIPES: f64 = 6.0;

/// How long a drain waits for other flows' drains, from when the queue last fell.
const PATIENCE: f64 = 0.15;

/// A queue that answers a drain shows a full link, which needs no higher floor. So a rise counts less
/// this many times the answer. With all of it, flows that are out of step would lift each other.
const DOUBT: f64 = 5.0;

/// This share of a rise always counts, which follows the drift of the clocks.
const CREDIT: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Steady,
    /// The next arrival starts a drain.
    Due,
    /// The window is less than the pipe.
    Drain(Drain),
    /// The window is whole again, but the drain's packets are still being acknowledged.
    Refill(Drain),
}

#[derive(Clone, Copy, Debug)]
struct Drain {
    /// When this phase began.
    since: f64,
    /// The level before the drain, and the least transit of what was in flight then.
    level: f64,
    before: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Floor {
    phase: Phase,
    pub(super) level: f64,
    /// Whether the last drain has found the level where it was.
    pub(super) is_confirmed: bool,
    /// The least transit since the last drain began.
    pub(super) bottom: f64,
    /// That as of its last clear fall, and when a packet was last sent that fell or met no queue.
    mark: f64,
    lowest_at: f64,
    /// The transit before this one.
    previous: f64,
}

impl Floor {
    pub(super) fn new(first: &Arrival) -> Self {
        let level = first.transit();
        Self {
            phase: Phase::Steady,
            level,
            is_confirmed: false,
            bottom: level,
            mark: level,
            lowest_at: first.sent,
            previous: level,
        }
    }

    pub(super) const fn is_steady(&self) -> bool {
        matches!(self.phase, Phase::Steady | Phase::Due)
    }

    pub(super) const fn is_draining(&self) -> bool {
        matches!(self.phase, Phase::Drain(_))
    }

    pub(super) const fn drain_soon(&mut self) {
        if self.is_steady() {
            self.phase = Phase::Due;
        }
    }

    /// Starts and ends drains, and moves the level by what they show. Up to `own_time` is no queue.
    pub(super) fn follow(
        &mut self,
        arrival: &Arrival,
        (pipe, own_time): (f64, f64),
        has_rival: bool,
    ) {
        let (&Arrival { now, sent, .. }, transit) = (arrival, arrival.transit());
        // Of two packets in a row, one at least has not waited for its ACK or for the other.
        let lower = transit.min(std::mem::replace(&mut self.previous, transit));
        (self.level, self.bottom) = (self.level.min(transit), self.bottom.min(transit));
        if transit < self.mark - NOISE {
            (self.mark, self.lowest_at) = (transit, sent);
        }
        let is_at = |level: f64, transit: f64| (transit - level).abs() < NOISE + own_time;
        let pipes =
            if self.is_confirmed || has_rival { PERIOD_PIPES } else { DOUBTFUL_PERIOD_PIPES };
        match self.phase {
            // A queue that empties by itself needs no drain.
            Phase::Steady if is_at(self.level, transit) => self.lowest_at = sent,
            Phase::Steady if now < self.lowest_at + PERIOD.max(pipes * pipe) => {}
            Phase::Steady | Phase::Due => {
                (self.bottom, self.mark, self.lowest_at) = (lower, lower, now);
                self.phase = Phase::Drain(Drain { since: now, level: self.level, before: lower });
            }
            Phase::Drain(drain) if sent <= drain.since => {
                self.lowest_at = drain.since;
                self.phase = Phase::Drain(Drain { before: self.bottom, ..drain });
            }
            // Below the old level it goes on, for as long as the queue falls.
            Phase::Drain(drain) => {
                if is_at(drain.level, self.bottom) || sent > self.lowest_at + PATIENCE || has_rival
                {
                    self.phase = Phase::Refill(Drain { since: now, ..drain });
                }
            }
            Phase::Refill(drain) if sent > drain.since => {
                let answer = if has_rival { 0.0 } else { drain.before - self.bottom };
                let rise = self.bottom - self.level;
                self.level += (rise - DOUBT * answer).max(CREDIT * rise);
                // However slow the link, the rate gets two round trips to be measured in.
                self.lowest_at = self.lowest_at.max(now + 2.0 * (now - sent) - PERIOD);
                (self.phase, self.is_confirmed) = (Phase::Steady, is_at(drain.level, self.bottom));
            }
            Phase::Refill(_) => {}
        }
    }
}
