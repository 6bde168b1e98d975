//! The rate for an encoder: a share of what the path offers, less what makes up for data that waits.

use super::backlog::{Backlog, LEAST};

/// The rate before any ACK: 1 Mbit/s.
const FIRST: f64 = 125_000.0;

/// The share of the capacity that is for payload. The rest is for headers, and for frames that vary.
const SHARE: f64 = 0.87;

/// By how much the rate may exceed what is usually delivered.
const LEAD: f64 = 1.5;

/// What is usual is what four of five spans of this many seconds reach. No single frame moves that.
const SPAN: f64 = 0.15;

/// At the start the rate is this many times the last span's, for as long as deliveries keep growing.
/// Earns no path, as the start is not judged there, but 5 Mbit/s within 0.7 s.
const START_LEAD: f64 = 1.8;

/// Deliveries grow if they are this many times those of two spans before.
const START_GROWTH: f64 = 1.1;

/// The faster start goes only up to this rate. A policer that has let a faster start pass would drop more afterwards.
const START_LIMIT: f64 = 750_000.0;

/// Once data has waited at the sender for a span, the rate is this much lower. That is for an encoder
/// that makes more than it is told, and for packets that are sent again. Earns 12 paths.
const RELIEF: f64 = 0.3;

/// A frame has this long, beyond the pipe, before it counts as waiting.
const SLACK: f64 = 0.03;

/// What is known at the end of an ACK.
#[derive(Clone, Copy, Debug)]
pub(super) struct Path {
    pub(super) capacity: f64,
    pub(super) pipe: f64,
    pub(super) in_flight: f64,
    pub(super) app_limited: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Encoder {
    rate: f64,
    is_starting: bool,
    /// The rates of delivery, newest first.
    spans: [f64; 5],
    span_start: f64,
    span_bytes: f64,
    /// When the sender last had nothing to send.
    drained: f64,
    pub(super) backlog: Backlog,
}

impl Encoder {
    pub(super) const fn new() -> Self {
        Self {
            rate: FIRST,
            is_starting: true,
            spans: [0.0; 5],
            span_start: 0.0,
            span_bytes: 0.0,
            drained: 0.0,
            backlog: Backlog::new(FIRST),
        }
    }

    pub(super) fn on_ack(&mut self, bytes: f64) {
        self.span_bytes += bytes;
        self.backlog.on_ack(bytes);
    }

    pub(super) const fn end_start(&mut self) {
        self.is_starting = false;
    }

    pub(super) fn update(&mut self, now: f64, path: Path) {
        let elapsed = now - self.span_start;
        if elapsed >= SPAN {
            self.spans.rotate_right(1);
            self.spans[0] = self.span_bytes / elapsed;
            (self.span_start, self.span_bytes) = (now, 0.0);
        }
        let mut sorted = self.spans;
        sorted.sort_unstable_by(f64::total_cmp);
        self.is_starting &= sorted[0] == 0.0 || self.spans[0] > START_GROWTH * self.spans[2];
        let start =
            if self.is_starting { (START_LEAD * self.spans[0]).min(START_LIMIT) } else { 0.0 };
        let earned = start.max(LEAD * sorted[1]);
        // An encoder that needs less for a while keeps what it was given.
        self.rate = self.rate.max(earned).min(SHARE * path.capacity).max(LEAST);

        if path.app_limited {
            self.drained = now;
        }
        let relief = if now > self.drained + SPAN { RELIEF } else { 0.0 };
        let usual = self.rate * (path.pipe + SLACK);
        self.backlog.update(
            now,
            (self.rate * (1.0 - relief), usual),
            path.in_flight,
            path.app_limited,
        );
    }
}
