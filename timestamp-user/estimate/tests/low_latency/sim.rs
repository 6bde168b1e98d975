//! Flows through one link, on a virtual clock. Pacing and ACKs are like quinn's. Times are seconds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use quicstamp_estimate::{Handover, LowLatency};
use quicstamp_proto::{Rate, Sample};
use quicstamp_testbed::{Capacity, Link, Usage};

use crate::cubic::Cubic;

pub(crate) const PACKET: u64 = 1452;
pub(crate) const INITIAL_WINDOW: u64 = 12_000;
pub(crate) const TICK: f64 = 0.0005;
const ACK_DELAY: f64 = 0.025;

pub(crate) fn mbit(rate: f64) -> Rate {
    Rate::from_bps((rate * 1e6) as u64)
}

pub(crate) fn secs(time: f64) -> Duration {
    Duration::from_secs_f64(time)
}

/// What the receiver reports of a packet, given when it was sent and when it arrived.
pub(crate) type Stamps = fn(f64, f64) -> Option<f64>;

/// The bytes that the application adds in a tick, given the time and the target rate.
pub(crate) type Source = Box<dyn FnMut(f64, Rate) -> u64>;

pub(crate) struct Sim {
    pub(crate) link: Link,
    /// The delay of each direction, by the time.
    pub(crate) forward: fn(f64) -> f64,
    pub(crate) back: fn(f64) -> f64,
    pub(crate) ack_loss: f64,
    /// A packet that waits for longer is marked by ECN.
    pub(crate) marking: f64,
    /// How far each sender's wall clock is ahead of the one before.
    pub(crate) clock_error: f64,
    pub(crate) flows: Vec<Flow>,
    pub(crate) now: f64,
    origin: Instant,
    random: fastrand::Rng,
}

#[derive(Clone, Copy)]
struct Packet {
    sent: f64,
    /// Unless it was dropped.
    arrived: Option<f64>,
    is_marked: bool,
}

struct Ack {
    left: f64,
    arrives: f64,
    /// The packets that are new in it. Those before are acknowledged too, but have no stamp.
    packets: std::ops::Range<usize>,
}

pub(crate) struct Flow {
    pub(crate) logic: LowLatency,
    pub(crate) stamps: Stamps,
    pub(crate) source: Source,
    /// What waits to be sent.
    pub(crate) backlog: u64,
    pub(crate) acked: u64,
    /// What each handover has added to the wrapped window.
    pub(crate) jumps: Vec<u64>,
    cubic: Cubic,
    packets: Vec<Packet>,
    /// How many of them the receiver has seen, has reported, and the sender has heard of.
    progress: [usize; 3],
    acks: VecDeque<Ack>,
    tokens: f64,
    rtt: f64,
    app_limited: bool,
}

impl Sim {
    /// An RTT of 40 ms and a queue of 450 kB.
    pub(crate) fn new(capacity: Capacity) -> Self {
        Self {
            link: Link::new(capacity, 450_000),
            forward: |_| 0.02,
            back: |_| 0.02,
            ack_loss: 0.0,
            marking: f64::INFINITY,
            clock_error: 0.0,
            flows: Vec::new(),
            now: 0.0,
            origin: Instant::now(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    pub(crate) fn steady(megabits: f64) -> Self {
        Self::new(Capacity::steady(mbit(megabits)))
    }

    /// A flow with true stamps, and always something to send.
    pub(crate) fn add(&mut self) -> &mut Flow {
        self.add_with(LowLatency::TARGET)
    }

    pub(crate) fn add_with(&mut self, target: Duration) -> &mut Flow {
        let wall_clock = secs(self.now + self.clock_error * self.flows.len() as f64);
        self.flows.push_mut(Flow {
            logic: LowLatency::new(
                self.origin + secs(self.now),
                wall_clock,
                target,
                INITIAL_WINDOW,
            ),
            stamps: |_, arrived| Some(arrived),
            source: Box::new(|_, _| 0),
            backlog: 1 << 60,
            acked: 0,
            jumps: Vec::new(),
            cubic: Cubic::new(INITIAL_WINDOW),
            packets: Vec::new(),
            progress: [0; 3],
            acks: VecDeque::new(),
            tokens: f64::INFINITY,
            rtt: (self.forward)(self.now) + (self.back)(self.now),
            app_limited: false,
        })
    }

    pub(crate) fn add_cubic(&mut self) -> &mut Flow {
        let flow = self.add();
        flow.stamps = |_, _| None;
        flow
    }

    /// Runs until `end`, and returns what the link has counted since `start`.
    pub(crate) fn measure(&mut self, start: f64, end: f64) -> Usage {
        while self.now < end {
            self.tick();
        }
        self.link.usage(secs(start)..secs(end))
    }

    pub(crate) fn tick(&mut self) {
        self.now += TICK;
        let mut flows = std::mem::take(&mut self.flows);
        for (index, flow) in flows.iter_mut().enumerate() {
            self.receive(flow);
            while let Some(ack) = flow.acks.pop_front_if(|ack| ack.arrives <= self.now) {
                flow.on_ack(self.origin, self.now, &ack);
            }
            self.send(index, flow);
        }
        self.flows = flows;
    }

    fn send(&mut self, index: usize, flow: &mut Flow) {
        flow.backlog += (flow.source)(self.now, flow.logic.target_rate());
        let (window, packet) = (flow.window() as f64, PACKET as f64);
        let burst = (window * 0.002 / flow.rtt).clamp(10.0 * packet, 256.0 * packet);
        flow.tokens = (flow.tokens + 1.25 * window * TICK / flow.rtt).min(burst);
        // A probe, for when all that was in flight is lost.
        let is_stuck =
            flow.packets.last().is_some_and(|last| self.now > last.sent + 3.0 * flow.rtt + 0.1);
        let mut probes = u8::from(is_stuck && flow.in_flight() > 0);
        while probes > 0
            || (flow.backlog > 0
                && flow.tokens >= packet
                && flow.in_flight() + PACKET < flow.window())
        {
            let left = self.link.offer(secs(self.now), index, PACKET as usize);
            let left = left.map(|left| left.as_secs_f64());
            flow.packets.push(Packet {
                sent: self.now,
                arrived: left.map(|left| left + (self.forward)(left)),
                is_marked: left.is_some_and(|left| left > self.now + self.marking),
            });
            flow.backlog = flow.backlog.saturating_sub(PACKET);
            (flow.tokens, probes) = (flow.tokens - packet, 0);
        }
        flow.app_limited = flow.backlog == 0;
    }

    /// Acknowledges each second packet, and a single one after a delay.
    fn receive(&mut self, flow: &mut Flow) {
        let [seen, reported, _] = &mut flow.progress;
        let has_come = |packet: &Packet| packet.arrived.map(|arrived| arrived <= self.now);
        while let Some(skipped) =
            flow.packets[*seen..].iter().position(|next| next.arrived.is_some())
            && has_come(&flow.packets[*seen + skipped]) == Some(true)
        {
            *seen += skipped + 1;
        }
        let new = &flow.packets[*reported..*seen];
        let is_late = |packet: &Packet| packet.arrived.is_some_and(|at| self.now > at + ACK_DELAY);
        if new.len() >= 2 || new.iter().any(is_late) {
            let packets = std::mem::replace(reported, *seen)..*seen;
            if self.random.f64() >= self.ack_loss {
                let arrives = self.now + (self.back)(self.now);
                flow.acks.push_back(Ack { left: self.now, arrives, packets });
            }
        }
    }
}

impl Flow {
    pub(crate) fn window(&self) -> u64 {
        self.logic.window(self.cubic.window as u64)
    }

    pub(crate) fn wrapped_window(&self) -> u64 {
        self.cubic.window as u64
    }

    fn in_flight(&self) -> u64 {
        (self.packets.len() - self.progress[2]) as u64 * PACKET
    }

    fn on_ack(&mut self, origin: Instant, now: f64, ack: &Ack) {
        let at = |time| origin + secs(time);
        let (mut samples, mut congested) = (Vec::new(), None);
        for number in std::mem::replace(&mut self.progress[2], ack.packets.end)..ack.packets.end {
            let Packet { sent, arrived, is_marked } = self.packets[number];
            if is_marked || arrived.is_none() {
                congested = Some(sent);
            }
            let Some(arrived) = arrived else {
                self.backlog += PACKET;
                continue;
            };
            self.acked += PACKET;
            self.logic.on_ack(at(now), at(sent), PACKET);
            if !self.app_limited && !self.logic.holds_back(self.wrapped_window()) {
                self.cubic.on_ack(now, sent, self.rtt);
            }
            if let Some(stamp) =
                (self.stamps)(sent, arrived).filter(|_| ack.packets.contains(&number))
            {
                let (size, stamp) = (PACKET as usize, secs(stamp + 10.0));
                let mut sample = Sample::new(number as u64, size, at(sent), stamp, at(now));
                sample.held = secs((ack.left - arrived).max(0.0));
                samples.push(sample);
            }
        }
        self.rtt += (now - self.packets[ack.packets.end - 1].sent - self.rtt) / 8.0;

        let (in_flight, wrapped) = (self.in_flight(), self.wrapped_window());
        let handover =
            self.logic.on_end_acks(at(now), &mut samples, in_flight, self.app_limited, wrapped);
        self.hand_over(handover);
        if let Some(sent) = congested {
            let handover = self.logic.on_congestion(at(now), at(sent), self.wrapped_window());
            self.hand_over(handover);
            self.cubic.on_congestion(now, sent);
        }
    }

    fn hand_over(&mut self, handover: Option<Handover>) {
        if let Some(Handover { window, .. }) = handover {
            self.jumps.extend(window.checked_sub(self.wrapped_window()));
            self.cubic = Cubic::new(window);
        }
    }
}

/// 30 frames a second at the target rate, each times its `weight`.
pub(crate) fn video(weight: fn(u64) -> f64) -> Source {
    let mut frames = 0;
    Box::new(move |now, rate| {
        if now * 30.0 < frames as f64 {
            return 0;
        }
        frames += 1;
        (rate.bps() as f64 / 8.0 / 30.0 * weight(frames)) as u64
    })
}
