//! quinn's pacer: a bucket of at least ten packets, which fills at 1.25 windows a round trip.

use std::time::Duration;

use crate::{PACKET, secs};

pub(crate) struct Pacer {
    tokens: f64,
    filled: Duration,
}

impl Pacer {
    pub(crate) const fn new(now: Duration) -> Self {
        Self { tokens: f64::INFINITY, filled: now }
    }

    /// Succeeds if a full packet may be sent, and else says when the bucket is full again.
    pub(crate) fn check(
        &mut self,
        now: Duration,
        window: u64,
        rtt: Duration,
    ) -> Result<(), Duration> {
        let (packet, rate) = (PACKET as f64, window as f64 / rtt.as_secs_f64().max(1e-6));
        let size = (rate * 0.002).clamp(10.0 * packet, 256.0 * packet);
        self.tokens = self.tokens.min(size);
        // It looks at the time only when it is empty.
        if self.tokens < packet {
            let elapsed = now - std::mem::replace(&mut self.filled, now);
            self.tokens = size.min(self.tokens + 1.25 * rate * elapsed.as_secs_f64());
        }
        if self.tokens < packet {
            return Err(now + secs((size - self.tokens) / (1.25 * rate)));
        }
        Ok(())
    }

    pub(crate) fn on_sent(&mut self, size: u64) {
        self.tokens -= size as f64;
    }
}
