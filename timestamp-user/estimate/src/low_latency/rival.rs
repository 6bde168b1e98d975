//! Notices a *rival*: a competing flow that fills any buffer, such as CUBIC. Its queue will never go,
//! so it has to count as pipe, or this flow would starve.
//!
//! A drain that ends high has met a rival's queue or a longer route. A route then stays where it is,
//! but a rival's queue keeps moving.
//!
//! Earns 32% of a link beside CUBIC, in place of 15% or less.

use super::arrivals::Arrival;
use super::floor::{LONG, NOISE};

/// A drain ends high if that is this many aims above where the floor last rested.
const HIGH: f64 = 4.0;

/// A route does not move to a new height twice within this many drains, but a rival's queue does.
const RECENT: u32 = 3;

/// The floor rests once this many drains in a row have ended where the one before did.
const REST: u32 = 2;

/// Unless the floor rests, a rival is remembered this long. That outlasts the time between its losses.
const MEMORY: f64 = 30.0;

/// Beside a rival, the pipe includes the rival's queue. The flow claims what exceeds this much pipe a
/// second time, as queue of its own. So its claim shrinks to nothing once the rival's queue has gone.
const SHORT_PIPE: f64 = 0.04;

#[derive(Clone, Debug)]
pub(super) struct Rival {
    /// The lowest floor since the floor last rested.
    base: f64,
    /// Where the last drain ended.
    bottom: f64,
    /// The drains in a row that have ended where the one before did.
    still: u32,
    /// The drains since one last ended high, and at a new height.
    since_high: u32,
    /// A rival is there until this time.
    until: f64,
}

impl Rival {
    pub(super) fn new(first: &Arrival) -> Self {
        let floor = first.transit();
        Self { base: floor, bottom: floor, still: 0, since_high: RECENT, until: f64::NEG_INFINITY }
    }

    pub(super) fn is_there(&self, now: f64) -> bool {
        now < self.until
    }

    /// The time in the queue that this flow claims beyond its aim.
    pub(super) fn claim(&self, now: f64, pipe: f64) -> f64 {
        if self.is_there(now) { (pipe - SHORT_PIPE).max(0.0) } else { 0.0 }
    }

    pub(super) fn on_floor(&mut self, floor: f64) {
        self.base = self.base.min(floor);
    }

    /// A drain has ended at `bottom`.
    pub(super) fn on_drain(&mut self, now: f64, bottom: f64, aim: f64) {
        let aim = aim.max(2.0 * NOISE);
        let has_moved = (bottom - self.bottom).abs() > aim / 2.0;
        self.bottom = bottom;
        self.still = if has_moved { 0 } else { self.still.saturating_add(1) };
        self.since_high = self.since_high.saturating_add(1);
        if self.still >= REST {
            self.base = bottom;
            self.until = f64::NEG_INFINITY;
        } else if has_moved && bottom > self.base + HIGH * aim {
            if self.since_high <= RECENT {
                self.until = now + MEMORY;
            }
            self.since_high = 0;
        }
    }

    /// A buffer has overflowed. That is a rival's doing if the last drain had left a long queue. In a short
    /// buffer no drain can end high, so this is the only sign.
    /// Earns up to 1 Mbit/s of 12 beside CUBIC in such a buffer.
    pub(super) fn on_overflow(&mut self, now: f64, aim: f64) {
        if self.bottom > self.base + LONG * aim {
            self.until = now + MEMORY;
        }
    }
}
