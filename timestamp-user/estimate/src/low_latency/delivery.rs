//! The delivery rate: how fast the bottleneck serves this flow while the flow keeps it busy.
//!
//! The rate is the bytes of the last round trip over the time for which they kept the link busy. A
//! packet that has waited in a queue shows a link that was busy since the packet before. A packet that
//! has not waited shows a link with room to spare. So the rate is this flow's share of a full link,
//! and more than the flow sends on an idle one.
//!
//! An application-limited sender leaves gaps between its packets. Any delay in such a gap would count
//! as busy time, the rate would fall, and an encoder would follow it down. So while the sender is
//! application-limited, only a wait that jitter and the packet's own length cannot explain counts.

use std::collections::VecDeque;

use super::arrivals::Arrival;

/// A round trip is logged in about this many entries, which bounds the memory.
const ENTRIES: f64 = 32.0;

/// A wait of more than this share of the aim shows a standing queue. The link was then busy before
/// the packet came, too.
const STANDING: f64 = 1.0 / 3.0;

/// The link counts as busy for this many times the excess wait. Otherwise, flows whose packets come in
/// clumps would each see the whole link.
/// Earns 15 paths, and halves the queue of five flows.
const STANDING_GAIN: f64 = 9.0;

/// A packet that has not waited shows only that the link has room for more. It counts as served at this
/// many times what the flow delivers.
const LONE_GAIN: f64 = 1.3;

/// The rate rises to at most this many times what the flow delivers. A token bucket passes a burst at
/// any speed, which says nothing about its rate.
/// Earns a queue under 60 ms behind a shaper, in place of 160.
const MOST_GAIN: f64 = 1.5;

/// The rate may return at once to what the flow has delivered within about this many seconds.
/// Earns 14 paths.
const PEAK_MEMORY: f64 = 10.0;

/// An application-limited sender that uses less than this share of the rate has not tested the rate.
/// Only a long queue lowers it then. So polls or audio cannot undo what a large response has shown.
/// Earns 20 paths.
const TESTED: f64 = 0.5;

/// What the law knows about an arrival, beside the arrival itself.
#[derive(Clone, Copy, Debug)]
pub(super) struct Observation {
    /// The time since the arrival before.
    pub(super) gap: f64,
    /// The time that the packet has spent in a queue.
    pub(super) waited: f64,
    /// The part of a wait that jitter explains.
    pub(super) jitter: f64,
    pub(super) is_app_limited: bool,
    /// Whether the last few packets have all met a long queue.
    pub(super) is_queue_long: bool,
}

/// Running totals, as of one ACK.
#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    now: f64,
    /// When the last packet was sent.
    sent: f64,
    bytes: f64,
    busy: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Delivery {
    pub(super) rate: f64,
    /// Until a round trip has been measured, `rate` is a guess from the initial window.
    pub(super) is_measured: bool,
    /// The most bytes a second that the flow has delivered lately.
    peak: f64,
    totals: Totals,
    /// The totals of the last round trip, oldest first.
    log: VecDeque<Totals>,
}

impl Delivery {
    pub(super) fn new(rate: f64) -> Self {
        Self { rate, ..Self::default() }
    }

    pub(super) fn measure(&mut self, arrival: &Arrival, seen: Observation, aim: f64) {
        let &Arrival { now, sent, bytes, .. } = arrival;
        let delivered = self.delivered(arrival);
        self.peak = (self.peak * (1.0 - seen.gap / PEAK_MEMORY)).max(delivered);
        let least_busy = bytes / self.rate.max(LONE_GAIN * delivered);
        let busy = self.busy_time(arrival, seen, aim).max(least_busy).min(seen.gap);
        self.totals =
            Totals { now, sent, bytes: self.totals.bytes + bytes, busy: self.totals.busy + busy };

        while self.log.get(1).is_some_and(|entry| entry.now <= sent) {
            self.log.pop_front();
        }
        if let Some(old) = self.log.front().filter(|old| old.now <= sent) {
            let measured =
                (self.totals.bytes - old.bytes) / (self.totals.busy - old.busy).max(1e-6);
            let highest = self.rate.max(MOST_GAIN * delivered).max(self.peak);
            let is_untested = seen.is_app_limited && delivered < TESTED * self.rate;
            let lowest = if is_untested && !seen.is_queue_long { self.rate } else { 0.0 };
            self.rate = measured.min(highest).max(lowest).max(1.0);
            self.is_measured = true;
        }
        match self.log.back_mut() {
            // An entry covers the whole of its ACK.
            Some(last) if last.now == now => *last = self.totals,
            Some(last) if now - last.now < (now - sent) / ENTRIES => {}
            _ => self.log.push_back(self.totals),
        }
    }

    /// The bytes a second of the last round trip. ACKs that were held up come faster than their packets
    /// were sent, so the longer of the two spans counts, as in BBR.
    fn delivered(&self, arrival: &Arrival) -> f64 {
        self.log.front().map_or(0.0, |old| {
            let span = (arrival.now - old.now).max(arrival.sent - old.sent).max(1e-3);
            (self.totals.bytes + arrival.bytes - old.bytes) / span
        })
    }

    /// For how long the packet's wait shows that the link was busy.
    fn busy_time(&self, arrival: &Arrival, seen: Observation, aim: f64) -> f64 {
        // Jitter misleads where there are gaps: between an application-limited sender's packets, and
        // between a peer's ACKs.
        let is_doubtful = seen.is_app_limited || !arrival.is_stamped;
        // A packet's own time on the link is no standing queue. Earns 26 paths.
        let own_time = if seen.is_app_limited { arrival.bytes / self.rate } else { 0.0 };
        let waited = if is_doubtful { (seen.waited - seen.jitter).max(0.0) } else { seen.waited };
        waited + STANDING_GAIN * (waited - own_time - STANDING * aim).max(0.0)
    }

    /// The bytes that have arrived in the last round trip.
    pub(super) fn round_bytes(&self) -> Option<f64> {
        self.log.front().map(|old| self.totals.bytes - old.bytes)
    }

    /// Keeps the rate until a whole round trip has been measured again.
    pub(super) fn pause(&mut self) {
        self.log.clear();
    }
}
