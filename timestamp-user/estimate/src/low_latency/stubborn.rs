//! Notices delay that does not answer the window: it stays, round after round, while that shrinks.
//!
//! If it is flat, the route has grown. If not, and there are no stamps, it may be on the way back,
//! where the law would shrink the window to nothing for it. The flow then holds the rate that it has
//! whenever the delay is gone.

use super::arrivals::Arrival;
use super::floor::NOISE;

/// A round is a round trip, and at least this long.
const ROUND: f64 = 0.05;

/// A queue of so many aims is long.
const LONG: f64 = 2.0;

/// A link that has narrowed answers within fewer rounds.
const ROUNDS: u32 = 3;

/// The share of the window that is left by then.
const SHRUNK: f64 = 0.8;

/// A window of fewer packets cannot shrink.
const SMALL: f64 = 4.0;

/// One of fewer than these is too coarse to tell a flat delay by.
const FINE: f64 = 10.0;

/// After two streaks within this long the rate is held, and for how long.
const RECENT: f64 = 8.0;
const HOLD: f64 = 30.0;

/// The held rate is a little more than the known one, or it would never find a larger.
const PUSH: f64 = 1.05;

/// It learns a larger rate in a few rounds, and a smaller one in many.
const RISE: f64 = 0.5;
const FALL: f64 = 0.02;

/// A queue that is long for this long may be the flow's own doing, which ends the hold.
const PATIENCE: f64 = 4.0;

#[derive(Clone, Debug)]
pub(super) struct Stubborn {
    round_start: f64,
    /// The least queue of this round, and of the last.
    least: f64,
    last: f64,
    streak: Option<Streak>,
    /// The window when the queue was last short or falling, and the time when it was last short.
    window: f64,
    short_at: f64,
    rate: f64,
    rtt: f64,
    /// When a streak was last long enough, and not flat.
    noticed: f64,
    held_until: f64,
}

/// Rounds with a long queue that has not fallen.
#[derive(Clone, Copy, Debug)]
struct Streak {
    rounds: u32,
    first_queue: f64,
}

impl Stubborn {
    pub(super) fn new(first: &Arrival) -> Self {
        Self {
            round_start: first.now,
            least: 0.0,
            last: 0.0,
            streak: None,
            window: 0.0,
            short_at: first.now,
            rate: 0.0,
            rtt: first.now - first.sent,
            noticed: f64::NEG_INFINITY,
            held_until: f64::NEG_INFINITY,
        }
    }

    pub(super) fn holds(&self, arrival: &Arrival) -> bool {
        arrival.now < self.held_until && !arrival.is_stamped
    }

    /// The least queue of the last round.
    pub(super) const fn standing_queue(&self) -> f64 {
        self.last
    }

    /// The least window.
    pub(super) fn window(&self, arrival: &Arrival) -> f64 {
        if self.holds(arrival) { PUSH * self.rate * self.rtt } else { 0.0 }
    }

    /// Returns by how much the route has grown.
    pub(super) fn follow(
        &mut self,
        arrival: &Arrival,
        queue: f64,
        (aim, packet): (f64, f64),
        (window, rate): (f64, f64),
    ) -> f64 {
        let &Arrival { now, sent, .. } = arrival;
        self.least = self.least.min(queue);
        self.rtt = (self.rtt + (now - sent - self.rtt) / 4.0).min(now - sent + aim);
        let elapsed = now - self.round_start;
        if sent <= self.round_start || elapsed < ROUND {
            return 0.0;
        }
        let queue = std::mem::replace(&mut self.least, f64::INFINITY);
        let has_fallen = queue < std::mem::replace(&mut self.last, queue) - NOISE;
        self.round_start = now;

        let is_long = queue > LONG * aim;
        if !is_long {
            self.short_at = now;
            let rate = rate.min(window / self.rtt);
            self.rate += (rate - self.rate) * if rate > self.rate { RISE } else { FALL };
        } else if now > self.short_at + PATIENCE {
            (self.noticed, self.held_until) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
        }
        self.rate = self.rate.min(2.0 * rate);

        if !is_long || has_fallen || window.is_infinite() {
            (self.streak, self.window) = (None, if window.is_finite() { window } else { 0.0 });
            return 0.0;
        }
        let streak = self.streak.get_or_insert(Streak { rounds: 0, first_queue: queue });
        streak.rounds += 1;
        if streak.rounds < ROUNDS || window > SHRUNK * self.window || self.window < SMALL * packet {
            return 0.0;
        }
        if (queue - streak.first_queue).abs() > NOISE {
            // One such streak is what a new flow causes too. So it takes two, with a short queue between.
            let is_new = self.noticed < self.short_at && now < self.short_at + PATIENCE;
            if is_new
                && !arrival.is_stamped
                && now < std::mem::replace(&mut self.noticed, now) + RECENT
            {
                self.held_until = now + HOLD;
            }
            return 0.0;
        }
        let is_sure = self.window >= FINE * packet && window < self.window / 2.0;
        if is_sure { queue.min(streak.first_queue) } else { 0.0 }
    }
}
