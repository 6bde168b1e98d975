//! CUBIC as in RFC 9438, without HyStart, like quinn's. Times are seconds.

use crate::sim::PACKET;

const BETA: f64 = 0.7;
const C: f64 = 0.4 * PACKET as f64;

pub(crate) struct Cubic {
    pub(crate) window: f64,
    /// When it last backed off, and the window that it heads back to.
    epoch: Option<(f64, f64)>,
}

impl Cubic {
    pub(crate) fn new(window: u64) -> Self {
        Self { window: window as f64, epoch: None }
    }

    pub(crate) fn on_ack(&mut self, now: f64, sent: f64, rtt: f64) {
        let packet = PACKET as f64;
        match self.epoch {
            None => self.window += packet,
            Some((start, _)) if sent <= start => {}
            Some((start, top)) => {
                let time = now - start;
                let cubic = top + C * (time + rtt - (top * (1.0 - BETA) / C).cbrt()).powi(3);
                let reno = top * BETA + 3.0 * (1.0 - BETA) / (1.0 + BETA) * time / rtt * packet;
                self.window += ((cubic.max(reno) / self.window - 1.0) * packet).clamp(0.0, packet);
            }
        }
    }

    pub(crate) fn on_congestion(&mut self, now: f64, sent: f64) {
        if self.epoch.is_none_or(|(start, _)| sent > start) {
            let is_falling = self.epoch.is_some_and(|(_, top)| self.window < top);
            let top = self.window * if is_falling { (1.0 + BETA) / 2.0 } else { 1.0 };
            self.epoch = Some((now, top));
            self.window = (self.window * BETA).max(2.0 * PACKET as f64);
        }
    }
}
