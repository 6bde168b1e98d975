//! CUBIC as in RFC 9438, with quinn's choices: no HyStart, and growth in whole packets.

use std::time::Duration;

use crate::PACKET;

const BETA: f64 = 0.7;
const C: f64 = 0.4 * PACKET as f64;
const LEAST: u64 = 2 * PACKET;

pub(crate) struct Cubic {
    pub(crate) window: u64,
    threshold: u64,
    /// When it last backed off, and the window that it heads back to.
    epoch: Option<Duration>,
    top: f64,
    /// Seconds from the epoch to the top.
    climb: f64,
    credit: f64,
}

impl Cubic {
    pub(crate) fn new(window: u64) -> Self {
        let (window, threshold) = (window.max(LEAST), u64::MAX);
        Self { window, threshold, epoch: None, top: 0.0, climb: 0.0, credit: 0.0 }
    }

    fn is_recovering(&self, sent: Duration) -> bool {
        self.epoch.is_some_and(|epoch| sent <= epoch)
    }

    pub(crate) fn on_ack(&mut self, now: Duration, sent: Duration, bytes: u64, rtt: Duration) {
        if self.is_recovering(sent) {
            return;
        }
        if self.window < self.threshold {
            self.window += bytes;
            return;
        }
        let (window, packet, rtt) = (self.window as f64, PACKET as f64, rtt.as_secs_f64());
        if self.epoch.is_none() {
            (self.top, self.climb) = (window, 0.0);
        }
        let time = (now - *self.epoch.get_or_insert(now)).as_secs_f64();
        let cubic = self.top + C * (time + rtt - self.climb).powi(3);
        let reno = self.top * BETA + 3.0 * (1.0 - BETA) / (1.0 + BETA) * time / rtt * packet;
        let gain = if cubic < reno { reno - window } else { (cubic / window - 1.0) * packet };
        self.credit += gain.max(0.0);
        if self.credit >= packet {
            (self.window, self.credit) = (self.window + PACKET, 0.0);
        }
    }

    pub(crate) fn on_congestion(&mut self, now: Duration, sent: Duration, is_persistent: bool) {
        if self.is_recovering(sent) {
            return;
        }
        let window = self.window as f64;
        self.top = window * if window < self.top { (1.0 + BETA) / 2.0 } else { 1.0 };
        self.climb = (self.top * (1.0 - BETA) / C).cbrt();
        self.threshold = LEAST.max((window * BETA) as u64);
        (self.epoch, self.window) = (Some(now), self.threshold);
        if is_persistent {
            self.threshold = LEAST.max((self.window as f64 * BETA) as u64);
            (self.epoch, self.window) = (None, LEAST);
        }
    }
}
