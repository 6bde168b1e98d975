//! The rate for an encoder.

use std::time::Instant;

use quicstamp_proto::Rate;

use super::seconds;

/// In bytes a second.
const FIRST: f64 = 125_000.0;
const LEAST: f64 = 6_250.0;

/// The share of the capacity that is for payload. The rest is for headers, and for frames that vary.
const SHARE: f64 = 0.88;

/// By how much the rate may exceed what is usually delivered.
const LEAD: f64 = 1.6;

/// What is usual is what four of five spans of this many seconds reach. No single frame moves that.
const SPAN: f64 = 0.15;

/// While data waits at the sender, the share falls by so much in a second, up to [`RELIEF`].
const RELIEF_RATE: f64 = 0.5;
const RELIEF: f64 = 0.3;

#[derive(Clone, Debug)]
pub(super) struct Encoder {
    /// Bytes a second, as are the spans.
    rate: f64,
    spans: [f64; 5],
    span_start: Instant,
    span_bytes: u64,
    /// When the sender last had nothing to send.
    drained: Instant,
    relief: f64,
}

impl Encoder {
    pub(super) const fn new(now: Instant) -> Self {
        let (spans, span_start) = ([0.0; 5], now);
        Self { rate: FIRST, spans, span_start, span_bytes: 0, drained: now, relief: 0.0 }
    }

    pub(super) fn rate(&self) -> Rate {
        Rate::from_bps((8.0 * (self.rate * (1.0 - self.relief)).max(LEAST)) as u64)
    }

    pub(super) const fn on_ack(&mut self, bytes: u64) {
        self.span_bytes += bytes;
    }

    pub(super) fn update(&mut self, now: Instant, capacity: f64, app_limited: bool) {
        let elapsed = seconds(self.span_start, now);
        if elapsed >= SPAN {
            self.spans.rotate_right(1);
            self.spans[0] = self.span_bytes as f64 / elapsed;
            (self.span_start, self.span_bytes) = (now, 0);
        }
        let mut sorted = self.spans;
        sorted.sort_unstable_by(f64::total_cmp);
        // An encoder that needs less for a while keeps what it was given.
        self.rate = self.rate.max(LEAD * sorted[1]).min(SHARE * capacity).max(LEAST);

        if app_limited {
            self.drained = now;
        }
        self.relief = (RELIEF_RATE * (seconds(self.drained, now) - SPAN)).clamp(0.0, RELIEF);
    }
}
