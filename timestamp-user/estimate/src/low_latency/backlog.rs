//! Guesses what waits at the sender, which no stack tells its controller.
//!
//! An encoder that follows the rate has made that rate's integral. What of it is not acknowledged is
//! *owed*. More than the usual lowers the rate, and so that falls with time alone while ACKs stay away.

use quicstamp_proto::Rate;

/// No encoder makes do with less.
pub(super) const LEAST: f64 = 6_250.0;

/// What is owed beyond the usual is made up for over this many seconds.
const HORIZON: f64 = 0.2;

/// Fewer bytes at once may be ACKs, which nobody acknowledges.
const DATA: f64 = 400.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Backlog {
    /// The rate while no more than the usual is owed.
    base: f64,
    usual: f64,
    /// As of `since`, which is absent while the application has paused.
    owed: f64,
    since: Option<f64>,
    /// Since the last update.
    acked: f64,
}

impl Backlog {
    pub(super) const fn new(base: f64) -> Self {
        Self { base, usual: f64::INFINITY, owed: 0.0, since: None, acked: 0.0 }
    }

    pub(super) fn rate(&self, now: f64) -> Rate {
        let rate = self.base - (self.owed(now) - self.usual).max(0.0) / HORIZON;
        Rate::from_bps((8.0 * rate.max(LEAST)) as u64)
    }

    /// The bytes that are owed at `now`, if no ACK comes. They grow at the base rate up to the usual
    /// amount. Beyond that the rate falls as they grow, so they approach a limit exponentially.
    fn owed(&self, now: f64) -> f64 {
        let elapsed = self.since.map_or(0.0, |since| (now - since).max(0.0));
        let even = ((self.usual - self.owed) / self.base).clamp(0.0, elapsed);
        let (owed, most) = (self.owed + self.base * even, self.usual + self.base * HORIZON);
        if even == elapsed || owed >= most {
            return owed;
        }
        most - (most - owed) * ((even - elapsed) / HORIZON).exp()
    }

    /// Returns whether this ends a pause.
    pub(super) fn on_sent(&mut self, now: impl FnOnce() -> f64, bytes: f64) -> bool {
        let is_back = bytes >= DATA && self.since.is_none();
        if is_back {
            self.since = Some(now());
        }
        is_back
    }

    pub(super) fn on_ack(&mut self, bytes: f64) {
        self.acked += bytes;
    }

    pub(super) fn update(
        &mut self,
        now: f64,
        (base, usual): (f64, f64),
        in_flight: f64,
        is_empty: bool,
    ) {
        let owed = self.owed(now) - std::mem::take(&mut self.acked);
        self.owed = if is_empty { in_flight } else { owed.max(in_flight) };
        (self.base, self.usual, self.since) = (base, usual, (self.owed > 0.0).then_some(now));
    }
}
