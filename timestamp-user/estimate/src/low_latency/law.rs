//! The window: what the path delivers in one pipe, and a short queue.
//!
//! A packet's *transit* is its arrival less its departure, on two clocks. The *floor* is the transit
//! with no queue. The *pipe* is the floor plus the time of the way back, so the clocks' offset cancels.
//! The *aim* is the queue that the flow keeps on purpose, so that the link never runs dry.

use super::arrivals::Arrival;
use super::delivery::{Delivery, Observation};
use super::floor::{self, Floor, LONG, NOISE};
use super::hold::{self, Hold};
use super::jitter::Jitter;
use super::losses::Losses;
use super::rival::Rival;
use super::rounds::{Round, Rounds};

/// For fairness, the window gets this many times the root of the rate times a packet's size. That is
/// worth more to a slow flow than to a fast one, so their shares meet, whatever their RTTs.
const FAIRNESS: f64 = 0.07;

/// The window also gets this many packets, or a slow flow would lose its gain to rounding.
const ROUNDING: f64 = 0.75;

/// On ACK times the window gets more, since the flow also loses some to the delayed ACK of an odd packet.
const ROUNDING_ON_ACKS: f64 = 1.2;

/// With fewer packets in flight, the peer's delayed ACKs would set the rate.
const LEAST_PACKETS: f64 = 3.0;

/// The time of the way back is a mean over this long, which spans ACKs that come in bursts.
const BACK_MEMORY: f64 = 0.05;

/// A peer may wait this long for a second packet to acknowledge.
const ACK_DELAY: f64 = 0.025;

/// No packet is overtaken by this long. A time that goes back further follows a false stamp, or a step
/// of the peer's clock.
const STEP: f64 = 1.0;

#[derive(Clone, Debug)]
pub(super) struct Law {
    aim: f64,
    /// The size of a full packet.
    packet: f64,
    /// The window outside a drain. It has no limit until a queue has stood.
    full: f64,
    /// When a packet was last sent that met no more queue than the aim.
    short_at: f64,
    /// When the sender last had nothing to send.
    idle_at: f64,
    /// The time of the last arrival, on the peer's clock.
    received: f64,
    /// The time from an arrival to its ACK's arrival here.
    back: f64,
    /// The pipe when the wrapped controller last backed off.
    congested_pipe: Option<f64>,
    floor: Floor,
    delivery: Delivery,
    jitter: Jitter,
    rounds: Rounds,
    rival: Rival,
    hold: Hold,
    pub(super) losses: Losses,
}

impl Law {
    pub(super) fn new(aim: f64, first: &Arrival, window: f64) -> Self {
        Self {
            aim,
            packet: 0.0,
            full: f64::INFINITY,
            short_at: first.sent,
            idle_at: f64::NEG_INFINITY,
            received: first.received,
            back: first.now - first.received,
            congested_pipe: None,
            floor: Floor::new(first),
            delivery: Delivery::new(window / (first.now - first.sent).max(NOISE)),
            jitter: Jitter::default(),
            rounds: Rounds::default(),
            rival: Rival::new(first),
            hold: Hold::default(),
            losses: Losses::new(aim),
        }
    }

    /// Whether no queue has stood yet, so that the wrapped controller's slow start goes on.
    pub(super) fn is_starting(&self) -> bool {
        self.full.is_infinite()
    }

    /// The most bytes to have in flight.
    pub(super) fn window(&self) -> f64 {
        let most = if self.floor.is_draining() { self.drained_window() } else { f64::INFINITY };
        // A packet is sent only if it leaves the bytes in flight below the window.
        self.full.min(most).max(LEAST_PACKETS * self.packet + 1.0)
    }

    /// What a drain leaves out comes back as a burst, so a drain is shallow. But a floor that the last
    /// drain did not confirm may hide a long queue, and needs a deep one.
    /// Earns a queue of 27 ms for five flows, in place of 32.
    fn drained_window(&self) -> f64 {
        let pipe = self.pipe();
        let shallow = if self.floor.is_confirmed { pipe - self.aim } else { 0.0 };
        (self.delivery.rate * shallow.max(pipe / 2.0)).max(self.held_window(true))
    }

    fn held_window(&self, is_draining: bool) -> f64 {
        self.hold.window(self.pipe(), self.rounds.recent_queue, is_draining)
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

    /// The round trip without this flow's own queue.
    pub(super) fn unloaded_rtt(&self) -> f64 {
        self.pipe() + if self.hold.is_on() { self.rounds.standing_queue } else { 0.0 }
    }

    /// What the path offers to an encoder, once a round trip has shown that.
    pub(super) fn capacity(&self, now: f64) -> Option<f64> {
        // In a rival's queue the delivery rate is only what the flow has sent. An encoder that stayed
        // below that would dwindle to nothing, so it gets the same claim as the window.
        // Earns about 3 Mbit/s of 12 for video beside CUBIC, in place of 0.2.
        let pipe = self.pipe().max(NOISE);
        let gain = 1.0 + self.rival.claim(now, pipe) / pipe;
        self.delivery.is_measured.then_some(gain * self.delivery.rate.max(self.hold.rate()))
    }

    /// The sender has nothing to send at `now`.
    pub(super) const fn on_idle(&mut self, now: f64) {
        self.idle_at = now;
    }

    /// A pause shows in the arrivals one round trip later, and in the rate for one more.
    fn is_app_limited(&self, &Arrival { now, sent, .. }: &Arrival) -> bool {
        now < self.idle_at + 2.0 * (now - sent)
    }

    pub(super) fn on_arrival(&mut self, arrival: &Arrival, packet: f64) {
        self.packet = packet;
        let gap = self.follow_clock(arrival);
        let was_steady = self.floor.is_steady();
        let context = floor::Context {
            gap,
            pipe: self.pipe(),
            own_time: self.own_time(packet),
            has_rival: self.rival.is_there(arrival.now),
        };
        self.floor.follow(arrival, context);
        // Only the floor follows the drift of the clocks between drains.
        self.losses.on_queue(arrival.transit() - self.floor.bottom.max(self.floor.level));

        let queue = arrival.transit() - self.floor.level;
        let may_be_delayed_ack = !arrival.is_stamped && arrival.bytes <= packet;
        let waited = if may_be_delayed_ack { (queue - ACK_DELAY).max(0.0) } else { queue };
        self.jitter.note_bunch(arrival, gap, self.delivery.rate, packet);
        if was_steady && self.floor.is_steady() {
            self.measure_rate(arrival, gap, waited);
        } else {
            self.delivery.pause();
        }
        if let Some(round) = self.rounds.follow(arrival, queue, self.aim) {
            self.on_round(arrival, round);
        }
        self.rival.on_floor(self.floor.level);
        let has_drained = !was_steady && self.floor.is_steady();
        // During a hold, the delay on the way back would look like a rival.
        if has_drained && !self.hold.is_on() {
            let blur = if arrival.is_stamped { 0.0 } else { ACK_DELAY };
            self.rival.on_drain(arrival.now, self.floor.bottom, self.aim + blur);
        }
        self.resize(arrival, waited);
    }

    /// Follows the time of the way back, and returns the time since the arrival before.
    fn follow_clock(&mut self, &Arrival { now, received, is_fresh, .. }: &Arrival) -> f64 {
        if received < self.received - STEP {
            self.received = received;
        }
        let gap = (received - self.received).max(0.0);
        self.received += gap;
        if is_fresh {
            self.back += (now - received - self.back) * gap / (gap + BACK_MEMORY);
        }
        gap
    }

    /// The time that `bytes` take on the link, capped at a third of the aim.
    fn own_time(&self, bytes: f64) -> f64 {
        (bytes / self.delivery.rate).min(self.aim / 3.0)
    }

    fn measure_rate(&mut self, arrival: &Arrival, gap: f64, waited: f64) {
        let rate = self.delivery.rate;
        let is_app_limited = self.is_app_limited(arrival);
        // An outage says nothing about the rate after it, and counts as one round trip.
        let gap = gap.min(self.pipe() + self.aim);
        // An application-limited flow's rate may be far too low. A packet's time on the link would then
        // seem long enough to hide all jitter, so that time is capped.
        let own_time =
            if is_app_limited { self.own_time(arrival.bytes) } else { arrival.bytes / rate };
        self.jitter.note_wait(gap, waited, own_time);
        let seen = Observation {
            gap,
            waited,
            jitter: self.jitter.explained_wait(rate),
            is_app_limited,
            is_queue_long: waited.min(self.rounds.recent_queue) > LONG * self.aim,
        };
        self.delivery.measure(arrival, seen, self.aim);
    }

    fn on_round(&mut self, arrival: &Arrival, round: Round) {
        let flow = hold::Flow {
            rate: self.delivery.rate,
            allowed: self.full / (self.pipe() + round.queue),
            packet: self.packet,
            jitter: self.jitter.explained_wait(self.delivery.rate),
            is_app_limited: self.is_app_limited(arrival),
            is_stamped: arrival.is_stamped,
        };
        self.hold.on_round(round, flow, self.aim);
        self.floor.on_round(round.queue, self.delivery.rate, self.aim);
    }

    fn resize(&mut self, arrival: &Arrival, waited: f64) {
        if waited <= self.aim {
            self.short_at = arrival.sent;
        }
        if self.is_starting() {
            // One late packet may be a host's doing. The start ends when a queue has stood.
            if arrival.sent <= self.short_at + self.aim {
                return;
            }
            // A flow that has come late has taken the others' queue for the floor.
            // Earns 13 paths.
            self.floor.drain_soon();
        }
        let wanted = self.wanted_window(arrival).max(self.held_window(false));
        // The window grows no faster than in slow start.
        self.full = wanted.min(self.full + arrival.bytes);
    }

    fn wanted_window(&self, arrival: &Arrival) -> f64 {
        let rate = self.delivery.rate;
        let pipe = self.pipe();
        let queue =
            self.aim + self.rival.claim(arrival.now, pipe) + self.jitter.room(rate, self.aim);
        let rounding = if arrival.is_stamped { ROUNDING } else { ROUNDING_ON_ACKS };
        rate * (pipe + queue) + FAIRNESS * (rate * self.packet).sqrt() + rounding * self.packet
    }

    /// This many packets are found lost together. Returns whether that is congestion.
    pub(super) fn on_loss(&mut self, now: f64, packets: f64) -> bool {
        let is_overflow = self.losses.on_loss(packets);
        if is_overflow && !self.is_starting() {
            self.rival.on_overflow(now, self.aim);
        }
        is_overflow
    }

    /// Returns the window that the wrapped controller is to back off from: the one that was in use.
    pub(super) fn on_congestion(&mut self, wrapped: f64) -> f64 {
        self.congested_pipe = Some(self.pipe());
        let in_use = wrapped.min(self.full_window());
        // A policer may pass only a small part of the window, and each round trip of backing off costs
        // packets. So under heavy loss, back off from what the last round trip has delivered.
        // Earns half the drops of video behind a policer.
        let delivered = self.delivery.round_bytes().filter(|_| self.losses.is_heavy());
        delivered.map_or(in_use, |bytes| bytes.min(in_use))
    }

    /// Whether the wrapped controller is to go back to slow start, since the pipe has grown after its last
    /// loss. CUBIC would take many seconds to grow into that pipe, and the law caps the window anyway.
    /// Earns 10 paths.
    pub(super) fn restarts(&mut self, now: f64, wrapped: f64) -> bool {
        let may = wrapped < self.full && !self.losses.has_been_heavy() && !self.rival.is_there(now);
        let pipe = self.pipe();
        self.congested_pipe.take_if(|before| may && pipe > *before + self.aim).is_some()
    }
}
