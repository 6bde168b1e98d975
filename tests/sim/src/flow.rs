//! One direction of a connection: a sender, and the receiver at the far end. The sender tells the
//! controller what a binding would, in quinn's order.
//!
//! Where both ends send data, each direction is a flow, and the two are *opposite*. The ACKs of one
//! then ride on the packets of the other. As in quinn, an end whose data waits for its window or its
//! pacer sends no packet at all, so its ACKs wait too.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use quicstamp_estimate::{Handover, LowLatency};
use quicstamp_proto::{Rate, Sample};
use quicstamp_testbed::Passage;

use crate::cubic::Cubic;
use crate::pacer::Pacer;
use crate::receiver::{Arrival, Receiver};
use crate::recovery::{Losses, Recovery};
use crate::source::{Part, Source};
use crate::{INITIAL_WINDOW, PACKET, Sim, secs};

const ACK_LEN: usize = 45;

/// What the receiver reports of a packet, given when it was sent and when it arrived, in seconds.
pub type Stamps = fn(f64, f64) -> Option<f64>;

struct Ack {
    left: Duration,
    arrives: Duration,
    /// Of the receiver's log. All before is acknowledged too, but has no stamp in this ACK.
    new: Range<usize>,
}

pub struct Flow {
    /// Without it, CUBIC is alone.
    pub logic: Option<LowLatency>,
    pub stamps: Stamps,
    /// The share of the stamps that is missing.
    pub missing: f64,
    pub source: Source,
    /// Otherwise it is a download.
    pub is_up: bool,
    /// What each handover has added to CUBIC's window.
    pub jumps: Vec<u64>,
    /// The connection's number on the path, which opposite flows share.
    pub(crate) connection: usize,
    cubic: Cubic,
    pacer: Pacer,
    recovery: Recovery,
    receiver: Receiver,
    acks: VecDeque<Ack>,
    /// How much of the receiver's log the sender has heard of.
    heard: usize,
    samples: Vec<Sample>,
    wake: Option<Duration>,
    app_limited: bool,
}

impl Flow {
    pub(crate) fn new(connection: usize, now: Duration, rtt: Duration) -> Self {
        Self {
            logic: None,
            stamps: |_, arrived| Some(arrived),
            missing: 0.0,
            source: Source::endless(),
            is_up: true,
            jumps: Vec::new(),
            connection,
            cubic: Cubic::new(INITIAL_WINDOW),
            pacer: Pacer::new(now),
            recovery: Recovery::new(rtt),
            receiver: Receiver::default(),
            acks: VecDeque::new(),
            heard: 0,
            samples: Vec::new(),
            wake: Some(now),
            app_limited: false,
        }
    }

    pub fn window(&self) -> u64 {
        let wrapped = self.cubic.window;
        self.logic.as_ref().map_or(wrapped, |logic| logic.window(wrapped)).max(2 * PACKET)
    }

    pub const fn wrapped_window(&self) -> u64 {
        self.cubic.window
    }

    /// Gives the application's work to `source` from now on.
    pub fn switch_to(&mut self, source: Source) {
        self.recovery.sent.iter_mut().for_each(|sent| sent.part = sent.part.emptied());
        (self.source, self.wake) = (source, Some(Duration::ZERO));
    }

    /// CUBIC offers none, so an encoder on it has to go by its window.
    pub fn target_rate(&self, now: Instant) -> Rate {
        target_rate(self.logic.as_ref(), now, self.window(), self.recovery.smoothed)
    }

    pub(crate) fn next_event(&self) -> Duration {
        let (ack, timer) = (self.acks.front().map(|ack| ack.arrives), self.recovery.timer());
        let events = [self.receiver.next_event(), ack, timer, self.wake, self.source.next_event()];
        events.into_iter().flatten().min().unwrap_or(Duration::MAX)
    }

    pub(crate) fn step(&mut self, sim: &mut Sim, mut opposite: Option<&mut Self>) {
        let now = sim.now;
        if self.receiver.next_event().is_some_and(|due| due <= now) {
            self.receiver.read(now);
            match opposite {
                Some(opposite) => opposite.wake = Some(now),
                None => self.send_lone_ack(sim),
            }
            return;
        }
        while let Some(ack) = self.acks.pop_front_if(|ack| ack.arrives <= now) {
            self.on_ack(sim, ack);
        }
        if self.recovery.timer().is_some_and(|due| due <= now) {
            let probes = self.recovery.on_timer();
            self.find_losses(sim);
            for _ in 0..probes {
                let part = self.source.take().unwrap_or(Part::PING);
                self.transmit(sim, part, opposite.as_deref_mut());
            }
        }
        let (logic, window, rtt) = (self.logic.as_ref(), self.window(), self.recovery.smoothed);
        self.source.step(now, || target_rate(logic, sim.instant(), window, rtt));
        self.send(sim, opposite.as_deref_mut());
        if let Some(opposite) = opposite.filter(|_| self.source.is_empty()) {
            opposite.send_lone_ack(sim);
        }
    }

    /// Has the receiver send a packet with nothing but an ACK, if one is due.
    fn send_lone_ack(&mut self, sim: &mut Sim) {
        if self.receiver.is_ack_due {
            let passage = sim.path.carry(sim.now, (self.connection, !self.is_up), ACK_LEN);
            self.put_ack_on(sim.now, passage);
        }
    }

    /// Has the receiver write an ACK into a packet that takes this `passage`, or is lost.
    fn put_ack_on(&mut self, now: Duration, passage: Option<Passage>) {
        if let (Some(new), Some(passage)) = (self.receiver.acknowledge(), passage) {
            self.acks.push_back(Ack { left: now, arrives: passage.arrived, new });
        }
    }

    fn send(&mut self, sim: &mut Sim, mut opposite: Option<&mut Self>) {
        let window = self.window();
        self.wake = None;
        while !self.source.is_empty() && self.recovery.in_flight + PACKET < window {
            if let Err(due) = self.pacer.check(sim.now, window, self.recovery.smoothed) {
                // tokio's timers end on a millisecond.
                self.wake = Some(Duration::from_millis(due.as_millis() as u64 + 1));
                break;
            }
            if let Some(part) = self.source.take() {
                self.pacer.on_sent(part.size());
                self.transmit(sim, part, opposite.as_deref_mut());
            }
        }
        self.app_limited = self.source.is_empty();
    }

    fn transmit(&mut self, sim: &mut Sim, part: Part, opposite: Option<&mut Self>) {
        let (now, size) = (sim.now, part.size());
        let number = self.recovery.on_sent(now, part);
        let passage = sim.path.carry(now, (self.connection, self.is_up), size as usize);
        if let Some(opposite) = opposite {
            opposite.put_ack_on(now, passage);
        }
        if let Some(passage) = passage {
            let is_marked = passage.left > now + sim.marking;
            self.receiver.expect(Arrival { number, time: passage.arrived, is_marked });
        }
        self.logic.iter_mut().for_each(|logic| _ = logic.on_sent(sim.instant(), size));
    }

    fn on_ack(&mut self, sim: &mut Sim, Ack { left, new, .. }: Ack) {
        let (now, origin) = (sim.now, sim.origin);
        let (mut largest, mut is_marked) = (None::<Arrival>, false);
        self.samples.clear();
        let unheard = self.heard..new.end;
        self.heard = self.heard.max(new.end);
        for index in unheard {
            let arrival @ Arrival { number, time, .. } = self.receiver.log[index];
            is_marked |= arrival.is_marked;
            let sent = self.recovery.sent[number];
            let size = sent.part.size();
            if self.logic.is_some()
                && new.contains(&index)
                && (self.missing == 0.0 || sim.random.f64() >= self.missing)
                && let Some(stamp) = (self.stamps)(sent.time.as_secs_f64(), time.as_secs_f64())
            {
                let (sent, stamp) = (origin + sent.time, secs(stamp + 10.0));
                let sample = Sample::new(number as u64, size as usize, sent, stamp, origin + now);
                self.samples.push_mut(sample).held = left - time;
            }
            if self.recovery.remove(number).is_none() {
                continue;
            }
            largest = largest.filter(|largest| largest.number > number).or(Some(arrival));
            self.source.on_acked(sent.part, time);
            let wrapped = self.cubic.window;
            if !self.app_limited && !self.logic.as_ref().is_some_and(|it| it.holds_back(wrapped)) {
                self.cubic.on_ack(now, sent.time, size, self.recovery.smoothed);
            }
            self.logic.iter_mut().for_each(|it| it.on_ack(origin + now, origin + sent.time, size));
        }
        let Some(largest) = largest else {
            return;
        };
        let (in_flight, idle, wrapped) =
            (self.recovery.in_flight, self.app_limited, self.cubic.window);
        let handover = self.logic.as_mut().and_then(|logic| {
            logic.on_end_acks(origin + now, &mut self.samples, in_flight, idle, wrapped)
        });
        self.hand_over(handover);
        self.recovery.on_ack(now, largest.number, left - largest.time);
        self.find_losses(sim);
        if is_marked {
            self.on_congestion(sim, self.recovery.sent[largest.number].time, false);
        }
    }

    fn find_losses(&mut self, sim: &Sim) {
        let Losses { packets, is_persistent } = self.recovery.find_losses(sim.now);
        let Some(last) = packets.last() else {
            return;
        };
        packets.iter().rev().for_each(|lost| self.source.on_lost(lost.part));
        let bytes = packets.iter().map(|lost| lost.part.size()).sum();
        let is_full = self.logic.as_mut().is_none_or(|logic| logic.on_loss(sim.instant(), bytes));
        if is_full || is_persistent {
            self.on_congestion(sim, last.time, is_persistent);
        }
    }

    fn on_congestion(&mut self, sim: &Sim, sent: Duration, is_persistent: bool) {
        let (now, wrapped) = (sim.instant(), self.cubic.window);
        let logic = self.logic.as_mut();
        let handover = logic.and_then(|logic| logic.on_congestion(now, sim.origin + sent, wrapped));
        self.hand_over(handover);
        self.cubic.on_congestion(sim.now, sent, is_persistent);
    }

    fn hand_over(&mut self, handover: Option<Handover>) {
        if let Some(Handover { window, .. }) = handover {
            self.jumps.extend(window.checked_sub(self.cubic.window));
            self.cubic = Cubic::new(window);
        }
    }
}

fn target_rate(logic: Option<&LowLatency>, now: Instant, window: u64, rtt: Duration) -> Rate {
    logic.map_or_else(|| Rate::of(window, rtt), |logic| logic.outlook().target_rate(now))
}
