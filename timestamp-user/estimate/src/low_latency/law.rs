//! The window: what the path delivers in one pipe, and a short queue.
//!
//! A packet's *transit* is its arrival less its departure, on two clocks. The *floor* is the transit
//! with no queue, and the *pipe* is the floor plus the way back, so the clocks' offset cancels.

use super::arrivals::Arrival;
use super::floor::{Floor, NOISE};
use super::losses::Losses;
use super::rival::Rival;
use super::service::Service;
use super::stubborn::Stubborn;

/// The window gets this many packets times the root of its packets. That is worth more to a small
/// flow than to a large one, so their shares meet.
const FAIRNESS: f64 = 0.38;

/// It gets at least so many packets, or a small flow would lose its gain to rounding.
const LEAST_GAIN: f64 = 1.25;

/// Without stamps it also loses some to the delayed ACK of an odd packet.
const LEAST_GAIN_ON_ACKS: f64 = 1.8;

/// With fewer packets in flight, the peer's delayed ACKs would set the rate.
const LEAST_PACKETS: f64 = 3.0;

/// The way back is a mean over this long, which spans ACKs that come in bursts.
const BACK_MEMORY: f64 = 0.05;

/// It is at most this much above the last ACK's. When late ACKs catch up, they must release no burst.
const BACK_SLACK: f64 = 0.01;

/// A peer may wait this long for a second packet to acknowledge.
const ACK_DELAY: f64 = 0.025;

/// What the wrapped controller has learned from a loss is stale once the pipe has grown by this factor.
const STALE: f64 = 1.2;

/// No packet is overtaken by this long. A time that goes back further follows a false one, or a step.
const STEP: f64 = 1.0;

/// A queue that stands for this long under a sender with time to spare is no dip of a radio link.
const STANDING: f64 = 0.3;

#[derive(Clone, Debug)]
pub(super) struct Law {
    aim: f64,
    packet: f64,
    /// The window outside a drain. It has no limit until a queue has stood.
    full: f64,
    /// When a packet was last sent that met no more queue than the aim.
    short_at: f64,
    /// When one last arrived that met no more than half of that.
    empty_at: f64,
    /// Of the last arrival.
    received: f64,
    back: f64,
    /// The pipe when the wrapped controller last backed off.
    congested_pipe: Option<f64>,
    floor: Floor,
    service: Service,
    rival: Rival,
    stubborn: Stubborn,
    pub(super) losses: Losses,
}

impl Law {
    pub(super) fn new(aim: f64, first: &Arrival, window: f64) -> Self {
        Self {
            aim,
            packet: 0.0,
            full: f64::INFINITY,
            short_at: first.sent,
            empty_at: first.now,
            received: first.received,
            back: first.now - first.received,
            congested_pipe: None,
            floor: Floor::new(first),
            service: Service::new(window / (first.now - first.sent).max(NOISE)),
            rival: Rival::new(first),
            stubborn: Stubborn::new(first),
            losses: Losses::new(aim),
        }
    }

    pub(super) fn is_starting(&self) -> bool {
        self.full.is_infinite()
    }

    /// The most bytes to have in flight.
    pub(super) fn window(&self) -> f64 {
        let drained = self.floor.is_draining().then(|| self.service.rate * self.drained_pipe());
        // A packet is sent only if it leaves the bytes in flight below the window.
        self.full.min(drained.unwrap_or(self.full)).max(LEAST_PACKETS * self.packet + 1.0)
    }

    /// What is left out now comes back as a burst. But a floor that is in doubt may hide a long queue.
    fn drained_pipe(&self) -> f64 {
        let pipe = self.pipe();
        if !self.floor.is_confirmed { pipe / 2.0 } else { (pipe / 2.0).max(pipe - self.aim) }
    }

    /// The same as [`window`](Self::window), apart from drains.
    pub(super) fn full_window(&self) -> f64 {
        self.full.max(self.window())
    }

    pub(super) const fn back(&self) -> f64 {
        self.back
    }

    pub(super) fn pipe(&self) -> f64 {
        (self.floor.level + self.back).max(0.0)
    }

    /// What the path offers, once a round trip has shown that.
    pub(super) fn capacity(&self) -> Option<f64> {
        self.service.is_measured.then_some(self.service.rate)
    }

    /// What the window carries through a queue that stands. In another flow's queue the rate is only
    /// what this one has sent, so an encoder that stayed below that would dwindle to nothing.
    pub(super) fn fair_rate(&self, now: f64) -> f64 {
        let queue = self.stubborn.standing_queue();
        let stands = now > self.empty_at + STANDING && !self.is_starting();
        if stands { self.full_window() / (self.pipe() + queue).max(NOISE) } else { 0.0 }
    }

    pub(super) fn on_arrival(&mut self, arrival: &Arrival, packet: f64) {
        let &Arrival { now, sent, received, bytes, .. } = arrival;
        if received < self.received - STEP {
            self.received = received;
        }
        let gap = (received - self.received).max(0.0);
        (self.received, self.packet) = (self.received + gap, packet);
        if arrival.is_fresh {
            self.back += (now - received - self.back) * gap / (gap + BACK_MEMORY);
            self.back = self.back.min(now - received + BACK_SLACK);
        }
        let was_steady = self.floor.is_steady();
        // The floor may be from a packet that was shorter, and so quicker.
        let own_time = (packet / self.service.rate).min(self.aim / 3.0);
        self.floor.follow(arrival, (self.pipe(), own_time), self.rival.is_there(now));
        self.losses.on_queue(arrival.transit() - self.floor.bottom);

        let queue = arrival.transit() - self.floor.level;
        let may_be_held = !arrival.is_stamped && bytes <= packet;
        let waited = if may_be_held { (queue - ACK_DELAY).max(0.0) } else { queue };
        self.service.note_bunch(arrival, gap, packet);
        if was_steady && self.floor.is_steady() {
            // An outage says nothing about the rate after it, and counts as one round trip.
            self.service.measure(arrival, gap.min(self.pipe() + self.aim), waited, self.aim);
        } else {
            self.service.pause();
        }
        let flow = (self.full, self.service.rate);
        self.floor.level += self.stubborn.follow(arrival, queue, (self.aim, packet), flow);
        self.rival.on_floor(self.floor.level);
        // Delay on the way back would look like a rival.
        if !was_steady && self.floor.is_steady() && !self.stubborn.holds(arrival) {
            let blur = if arrival.is_stamped { 0.0 } else { ACK_DELAY };
            self.rival.on_drain(now, self.floor.bottom, self.aim + blur);
        }

        if queue <= self.aim / 2.0 {
            self.empty_at = now;
        }
        if waited <= self.aim {
            self.short_at = sent;
        }
        // One late packet may be a host's doing.
        if !self.is_starting() || sent > self.short_at + self.aim {
            // A flow that has come late has taken the others' queue for the floor.
            if self.is_starting() {
                self.floor.drain_soon();
            }
            // It grows no faster than in slow start.
            self.full =
                self.wanted(arrival).max(self.stubborn.window(arrival)).min(self.full + bytes);
        }
    }

    fn wanted(&self, &Arrival { now, is_stamped, .. }: &Arrival) -> f64 {
        let pipe = self.pipe();
        let share = self.service.rate * (pipe + self.aim + self.rival.claim(now, pipe));
        let least = if is_stamped { LEAST_GAIN } else { LEAST_GAIN_ON_ACKS };
        let fairness = (FAIRNESS * (share * self.packet).sqrt()).max(least * self.packet);
        share + fairness + self.service.room_for_jitter(self.aim)
    }

    /// Returns whether so many new losses are congestion.
    pub(super) fn on_loss(&mut self, now: f64, packets: f64) -> bool {
        let is_overflow = self.losses.on_loss(packets);
        if is_overflow && !self.is_starting() {
            self.rival.on_overflow(now, self.aim);
        }
        is_overflow
    }

    /// Returns the window to back off from.
    pub(super) fn on_congestion(&mut self, now: f64, wrapped: f64) -> f64 {
        self.congested_pipe = Some(self.pipe());
        // A rival's queue has shrunk the window already.
        let in_use =
            if self.rival.is_there(now) { wrapped } else { wrapped.min(self.full_window()) };
        // A policer may allow a small part of it, and each round trip on the way there costs packets.
        let delivered = self.service.round_bytes().filter(|_| self.losses.is_heavy());
        delivered.map_or(in_use, |bytes| bytes.clamp(in_use / 2.0, in_use))
    }

    /// Whether the wrapped controller is to go back to slow start. It would take many seconds to
    /// grow into a longer pipe, and the law limits it anyway.
    pub(super) fn restarts(&mut self, now: f64, wrapped: f64) -> bool {
        let may = wrapped < self.full && !self.losses.is_in_debt() && !self.rival.is_there(now);
        let pipe = self.pipe();
        self.congested_pipe.take_if(|then| may && pipe > STALE * *then + NOISE).is_some()
    }
}
