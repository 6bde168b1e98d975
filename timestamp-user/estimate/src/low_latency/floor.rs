//! Splits a round trip into the forward queue and the rest.
//!
//! A packet's *transit* is its time of arrival less its time of sending, on two clocks. The *floor*
//! is the transit with no queue. Unlike the [`DelayEstimator`](crate::DelayEstimator), a controller
//! can empty the queue to look, so it needs no filter and follows a new route in seconds.

/// The floor is the least transit of this many periods.
const PERIODS: usize = 4;

/// Times are seconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Floor {
    /// The newest first.
    least: [f64; PERIODS],
    least_rtt: f64,
}

impl Floor {
    pub(super) const UNKNOWN: Self =
        Self { least: [f64::INFINITY; PERIODS], least_rtt: f64::INFINITY };

    pub(super) fn level(&self) -> f64 {
        self.least.into_iter().fold(f64::INFINITY, f64::min)
    }

    /// Returns the time that a packet has spent in the forward queue.
    pub(super) fn update(&mut self, transit: f64, rtt: f64) -> f64 {
        self.least_rtt = self.least_rtt.min(rtt);
        self.least[0] = self.least[0].min(transit);
        // A queue shows in the RTT too. What does not is drift, however long the path was idle.
        self.raise_to(transit - (rtt - self.least_rtt));
        transit - self.level()
    }

    pub(super) fn raise_to(&mut self, level: f64) {
        self.least = self.least.map(|least| least.max(level));
    }

    /// A period should have seen the queue at its shortest.
    pub(super) fn end_period(&mut self) {
        self.least.rotate_right(1);
        self.least[0] = f64::INFINITY;
    }
}
