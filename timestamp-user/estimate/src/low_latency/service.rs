//! How fast the path serves this flow, and how unevenly.

use std::collections::VecDeque;

use super::arrivals::Arrival;

/// A round trip is logged in about so many entries, which bounds the memory.
const ENTRIES: f64 = 32.0;

/// A wait of more than this share of the aim shows a queue that stands, and so a link that was busy
/// before the packet came too. Otherwise flows whose packets come in clumps would each see all of it.
const STANDING: f64 = 1.0 / 3.0;

/// For so many times the excess it is taken to have been busy.
const STANDING_GAIN: f64 = 10.0;

/// A packet that has not waited shows only that there is room for more: this many times what is delivered.
const LONE_GAIN: f64 = 1.3;

/// Packets that arrive this many times faster than the rate were held up together: a *bunch*.
const BUNCH_SPEED: f64 = 20.0;

/// The bytes ahead of a packet in its bunch are a mean over this many packets.
const BUNCH_MEMORY: f64 = 200.0;

/// The mean packet has half a bunch ahead of it, and jitter holds up about four bunches.
const BUNCH_GAIN: f64 = 8.0;

/// The most time that bunches add, since on a radio link it becomes queue. But a link that delivers only
/// now and then, as Wi-Fi does to save power, may have the time between its bunches.
const BUNCH_LIMIT: f64 = 0.03;

#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    now: f64,
    bytes: f64,
    busy: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Service {
    /// The bytes of one round trip over the time for which they kept the link busy: this flow's share
    /// of a full link, and more on an idle one.
    pub(super) rate: f64,
    pub(super) is_measured: bool,
    sums: Sums,
    log: VecDeque<Sums>,
    /// The bytes in the present bunch, and the mean of those ahead of a packet.
    bunch: f64,
    bunching: f64,
    /// The silence before the present bunch, and the mean of that over the packets behind a bunch's first.
    silence: f64,
    mean_silence: f64,
}

impl Service {
    pub(super) fn new(rate: f64) -> Self {
        Self { rate, ..Self::default() }
    }

    /// `gap` is the time since the arrival before.
    pub(super) fn note_bunch(&mut self, arrival: &Arrival, gap: f64, packet: f64) {
        let ahead = (self.bunch - BUNCH_SPEED * self.rate * gap).max(0.0);
        self.bunch = ahead + arrival.bytes;
        if ahead == 0.0 {
            self.silence = gap;
        }
        let silence = if ahead > 0.0 && arrival.is_stamped { self.silence } else { 0.0 };
        self.mean_silence += (silence - self.mean_silence) / BUNCH_MEMORY;
        // One ACK for more than the usual two packets is a bunch of its own.
        let packets = if arrival.is_stamped { 1.0 } else { (arrival.bytes / packet).max(1.0) };
        let within = (packets - 2.0).max(0.0) * packet / 2.0;
        self.bunching += (ahead + within - self.bunching) * (packets / BUNCH_MEMORY).min(1.0);
    }

    /// The bytes that jitter keeps in flight, beyond those of a queue of `aim`.
    pub(super) fn room_for_jitter(&self, aim: f64) -> f64 {
        let most = BUNCH_LIMIT.max(self.mean_silence) * self.rate;
        (BUNCH_GAIN * self.bunching - aim * self.rate).clamp(0.0, most)
    }

    /// The arrival has come `gap` after the one before, and has `waited` in a queue.
    pub(super) fn measure(&mut self, arrival: &Arrival, gap: f64, waited: f64, aim: f64) {
        let &Arrival { now, sent, bytes, .. } = arrival;
        let busy = waited + STANDING_GAIN * (waited - STANDING * aim).max(0.0);
        let delivered =
            |old: &Sums| (self.sums.bytes + bytes - old.bytes) / (now - old.now).max(1e-3);
        let room = LONE_GAIN * self.log.front().map_or(0.0, delivered);
        let busy = busy.max(bytes / self.rate.max(room)).min(gap);
        self.sums = Sums { now, bytes: self.sums.bytes + bytes, busy: self.sums.busy + busy };
        while self.log.get(1).is_some_and(|entry| entry.now <= sent) {
            self.log.pop_front();
        }
        if let Some(old) = self.log.front().filter(|old| old.now <= sent) {
            let rate = (self.sums.bytes - old.bytes) / (self.sums.busy - old.busy).max(1e-6);
            (self.rate, self.is_measured) = (rate.max(1.0), true);
        }
        match self.log.back_mut() {
            // An entry stands behind all of its ACK.
            Some(last) if last.now == now => *last = self.sums,
            Some(last) if now - last.now < (now - sent) / ENTRIES => {}
            _ => self.log.push_back(self.sums),
        }
    }

    /// What has arrived in the last round trip.
    pub(super) fn round_bytes(&self) -> Option<f64> {
        self.log.front().map(|old| self.sums.bytes - old.bytes)
    }

    /// Keeps the rate until a whole round trip has been measured again.
    pub(super) fn pause(&mut self) {
        self.log.clear();
    }
}
