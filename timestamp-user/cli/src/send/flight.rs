//! How much data a connection really has under way. quinn tells only its window, which grows
//! without bound where the socket holds the sender back and nothing is lost.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use quinn::Connection;

/// On a shorter path, the time between two updates is what must be bridged.
const LEAST_SPAN: Duration = Duration::from_millis(20);

/// A third of an initial window. That starts a transfer, and does not prolong one on a slow path by much.
pub(super) const LEAST_BYTES: u64 = 4 << 10;

/// The bytes sent so far, at each update since one round trip ago.
#[derive(Default)]
pub(super) struct Flight(VecDeque<(Instant, u64)>);

impl Flight {
    /// How much may be written and not yet acknowledged, with so much time `left`: what was sent in
    /// the last round trip, and up to twice that again for the window to grow into.
    pub(super) fn allowance(&mut self, connection: &Connection, left: Duration) -> u64 {
        let (now, stats) = (Instant::now(), connection.stats());
        let span = stats.path.rtt.max(LEAST_SPAN);
        self.0.push_back((now, stats.udp_tx.bytes));
        while self.0.get(1).is_some_and(|&(time, _)| now - time > span) {
            self.0.pop_front();
        }
        let flight = (stats.udp_tx.bytes - self.0[0].1 + LEAST_BYTES).min(stats.path.cwnd);
        // What has been written must still be sent when the time is up.
        (flight as f64 * (1.0 + left.div_duration_f64(span).min(2.0))) as u64
    }
}
