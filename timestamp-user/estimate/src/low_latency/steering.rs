//! Chooses the window from the queue and the flow, and finds out whose queue it is.
//!
//! The queue is drained now and then, to see the floor again. What does not drain is a longer route, or a rival that fills any queue.
//! A trial tells which: behind a longer route the old rate returns with no further queue.

use std::time::{Duration, Instant};

use quicstamp_proto::Sample;

use super::flow::Flow;
use super::queue::Floor;
use super::seconds;

/// The share of the target that the window aims at. The rest is for fairness and for bursts.
const AIM: f64 = 0.6;

/// A queue below this share of the target counts as empty.
const EMPTY: f64 = 0.1;

/// By how much the rate may exceed what is delivered.
const LEAD: f64 = 2.0;

/// How much more than the rate is tried while the queue is empty.
const GAIN: f64 = 0.25;

/// Flows drain together, whenever the wall clock reaches a multiple of this many seconds. On a long
/// path it is a multiple of that, of at least [`PERIOD_RTTS`] round trips.
const PERIOD: f64 = 2.0;
const PERIOD_RTTS: f64 = 16.0;

/// The most of the pipe that a drain leaves unfilled.
const DRAIN: f64 = 0.2;

/// A long queue is watched for this many seconds before it is blamed on another. A radio link
/// recovers sooner.
const DRAIN_PATIENCE: f64 = 0.3;

/// A queue of fewer targets may be a late flow's, and must outlast two drains.
const CERTAIN: f64 = 4.0;

/// The share of the old rate that passes a trial, and the most seconds that one takes.
const TRIAL: f64 = 0.75;
const TRIAL_TIME: f64 = 5.0;

/// The same while competing.
const BOUT: f64 = 6.0;

/// A route does not grow twice in this many seconds, but a rival's queue does.
const ROUTE_PERIOD: f64 = 30.0;

/// With fewer in flight, the peer's delayed ACKs would set the rate.
const LEAST_PACKETS: f64 = 3.0;

/// So many packets show a dispersion.
const TRAIN: u64 = 6;

/// How much more than is delivered a path may carry, if no packet waits for another.
const LONE_GAIN: f64 = 1.25;

/// A gap between arrivals counts as this many seconds at most, unless the rate is that low.
const OUTAGE: f64 = 0.025;

/// Times are seconds since the first sample, on either clock, and rates are bytes a second.
#[derive(Clone, Debug)]
pub(super) struct Steering {
    target: f64,
    origin: (Instant, Duration),
    phase: Phase,
    floor: Floor,
    flow: Flow,
    /// What the path is taken to offer.
    rate: f64,
    /// What it has usually delivered, until a queue that will not go.
    usual: f64,
    window: f64,
    latest: Latest,
    /// When the last packet was sent that met no queue, or the last drain ended.
    emptied: f64,
    period_start: f64,
    route_grew: f64,
    steered: f64,
    /// How many packets in a row have not waited for the one before.
    lone: u32,
    /// Whether the last drain has left a queue.
    is_suspicious: bool,
    /// The wall clock at the first sample.
    wall_clock: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Latest {
    sent: f64,
    received: f64,
    queue: f64,
    /// The time until its ACK, without the queue.
    pipe: f64,
    held: f64,
    /// The floor when it was last noticeably lower, and when that packet was sent.
    level: f64,
    lowered: f64,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// No queue has built up yet.
    Start,
    Steady,
    Drain(Drain),
    /// The floor has been raised from `before`.
    Trial {
        since: f64,
        before: Floor,
    },
    /// The wrapped controller has its way.
    Compete {
        since: f64,
    },
}

#[derive(Clone, Copy, Debug)]
struct Drain {
    /// When the data in flight had come down to the window.
    reached: Option<f64>,
    /// The shortest queue.
    bottom: f64,
    was_competing: bool,
}

impl Steering {
    pub(super) fn new(target: Duration, first: &Sample, wall_clock: f64) -> Self {
        Self {
            target: target.as_secs_f64(),
            origin: (first.sent, first.received),
            phase: Phase::Start,
            floor: Floor::UNKNOWN,
            flow: Flow::default(),
            rate: 0.0,
            usual: 0.0,
            window: f64::INFINITY,
            latest: Latest::default(),
            emptied: 0.0,
            period_start: 0.0,
            route_grew: f64::NEG_INFINITY,
            steered: 0.0,
            lone: 0,
            is_suspicious: false,
            wall_clock,
        }
    }

    pub(super) const fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Start)
    }

    fn has_say(&self) -> bool {
        self.flow.packets >= TRAIN && !matches!(self.phase, Phase::Compete { .. })
    }

    pub(super) fn window(&self) -> Option<u64> {
        self.has_say().then_some(self.window as u64)
    }

    /// Behind a long queue the window is small already, and the loss may be a rival's doing.
    pub(super) fn window_at_loss(&self) -> Option<u64> {
        let is_own = matches!(self.phase, Phase::Start | Phase::Steady);
        self.window().filter(|_| is_own && self.latest.queue < 2.0 * self.target)
    }

    pub(super) fn capacity(&self) -> Option<f64> {
        self.has_say().then_some(self.rate)
    }

    /// The window that would fill the narrowest link.
    pub(super) fn dispersed_window(&self) -> Option<u64> {
        self.has_say().then(|| (self.flow.service() * self.latest.pipe) as u64)
    }

    /// `acked` is the bytes acknowledged since the last sample, and when the first of them was sent.
    pub(super) fn on_sample(&mut self, sample: &Sample, acked: Option<(Instant, u64)>) {
        let sent = seconds(self.origin.0, sample.sent);
        let received = sample.received.as_secs_f64() - self.origin.1.as_secs_f64();
        let before = self.floor.level();
        let rtt = sample.rtt().as_secs_f64();
        let held = (seconds(sample.sent, sample.acked) - rtt).max(0.0);
        let queue = self.floor.update(received - sent, rtt);

        let (first_sent, bytes) = acked.unwrap_or((sample.sent, 0));
        let elapsed = (received - self.latest.received).max(0.0);
        if before.is_finite() {
            let waited = queue + seconds(first_sent, sample.sent).max(0.0);
            self.count(sample.size as f64, bytes as f64, elapsed, waited);
        }

        let level = self.floor.level();
        let is_lower = level < self.latest.level - EMPTY * self.target;
        self.latest = Latest {
            sent,
            received: self.latest.received + elapsed,
            queue,
            // A single delayed ACK is no reason for a burst.
            pipe: (rtt - queue).max(0.0) + held.min(self.latest.held),
            held,
            level: if is_lower { level } else { level.max(self.latest.level) },
            lowered: if is_lower { sent } else { self.latest.lowered },
        };
        // The floor may be from a packet that was shorter, and so quicker on a slow link.
        let own_time = sample.size as f64 / self.rate;
        if queue <= EMPTY * self.target + own_time.min(AIM * self.target / 2.0) {
            self.emptied = self.emptied.max(sent);
        }
        if let Phase::Drain(drain) = &mut self.phase {
            drain.bottom = drain.bottom.min(queue);
        }
    }

    fn count(&mut self, size: f64, bytes: f64, elapsed: f64, waited: f64) {
        if self.is_starting() {
            return self.flow.add(bytes, elapsed, elapsed.min(waited));
        }
        // The floor may hide the time that the link takes for a packet. The first of a train then
        // tells nothing, and lone packets only that there is room for more.
        self.lone = if waited < elapsed / 2.0 { self.lone.saturating_add(1) } else { 0 };
        let room = if self.lone > 1 { LONE_GAIN * self.flow.delivered() } else { 0.0 };
        // An outage says nothing about the rate after it.
        let elapsed = elapsed.min(OUTAGE.max(2.0 * bytes.max(size) / self.rate));
        self.flow.add(bytes, elapsed, elapsed.min(waited.max(size / self.rate.max(room))));
    }

    pub(super) fn steer(&mut self, now: Instant, in_flight: u64, packet_size: u64) {
        let (now, packet) = (seconds(self.origin.0, now), packet_size as f64);
        if self.flow.packets < TRAIN {
            return;
        }
        self.phase = self.next_phase(now, in_flight as f64);
        let elapsed = now - std::mem::replace(&mut self.steered, now);

        let (delivered, Latest { queue, pipe, .. }) = (self.flow.delivered(), self.latest);
        self.rate = match self.phase {
            Phase::Start => self.flow.service(),
            Phase::Drain(_) => self.rate,
            _ => self.flow.service().min(self.rate.max(LEAD * delivered)),
        }
        .max(packet);
        let is_usual = match self.phase {
            Phase::Start | Phase::Steady => queue < 2.0 * self.target,
            phase => matches!(phase, Phase::Compete { .. }),
        };
        if is_usual {
            self.usual +=
                (delivered - self.usual) * (elapsed / (elapsed + 4.0 * pipe + 0.3)).max(0.0);
        }

        let aim = AIM * self.target;
        self.window = match self.phase {
            Phase::Drain(_) if self.is_floor_falling() => self.rate * pipe * (1.0 - DRAIN),
            // What is left out now comes back as a burst.
            Phase::Drain(_) => self.rate * (pipe - (DRAIN * pipe).min(aim)),
            _ => {
                let probe = (GAIN * pipe).min(aim) * (1.0 - 2.0 * queue / aim).max(0.0);
                let window = self.rate * (pipe + probe + aim);
                // This is worth more to a small flow than to a large one, so their shares meet.
                window + (window * packet).sqrt() / 2.0
            }
        }
        .max(LEAST_PACKETS * packet);
    }

    fn next_phase(&mut self, now: f64, in_flight: f64) -> Phase {
        let Latest { sent, queue, pipe, .. } = self.latest;
        let period = PERIOD * (PERIOD_RTTS * pipe / PERIOD).ceil().max(1.0);
        let has_struck = |period: f64, since: f64| {
            let [then, now] = [since, now].map(|time| ((self.wall_clock + time) / period).floor());
            now > then
        };
        let is_due = has_struck(period, self.steered) && sent > self.emptied + pipe;
        let is_bout_over = has_struck(BOUT, self.steered);
        let drain = |was_competing| {
            Phase::Drain(Drain { reached: None, bottom: f64::INFINITY, was_competing })
        };
        if self.emptied > self.period_start + period {
            self.period_start = self.emptied;
            self.floor.end_period();
        }
        match self.phase {
            Phase::Start if queue > AIM * self.target => Phase::Steady,
            Phase::Start | Phase::Steady if is_due => drain(false),
            Phase::Drain(drain) => self.drain(drain, now, in_flight),
            Phase::Trial { since, before } => {
                let is_queued = sent > self.emptied + 2.0 * (pipe + queue);
                if self.floor.level() < before.level() + self.target {
                    Phase::Steady
                } else if self.flow.delivered() >= TRIAL * self.usual || now > since + TRIAL_TIME {
                    self.route_grew = now;
                    Phase::Steady
                } else if is_queued {
                    self.floor = before;
                    Phase::Compete { since: now }
                } else {
                    self.phase
                }
            }
            Phase::Compete { since } if self.emptied > since => Phase::Steady,
            Phase::Compete { since } if is_bout_over && sent > since => drain(true),
            phase => phase,
        }
    }

    /// A flow that came late has taken a standing queue for the floor.
    fn is_floor_falling(&self) -> bool {
        self.latest.sent < self.latest.lowered + self.latest.pipe
    }

    fn drain(&mut self, mut drain: Drain, now: f64, in_flight: f64) -> Phase {
        let Latest { sent, pipe, .. } = self.latest;
        if in_flight <= self.window {
            drain.reached.get_or_insert(now);
        }
        let is_short = drain.bottom <= self.target;
        let patience = if is_short { pipe } else { pipe.max(DRAIN_PATIENCE) };
        let has_emptied = drain.reached.is_some_and(|reached| self.emptied >= reached);
        let has_waited = drain.reached.is_some_and(|reached| sent > reached + patience);
        if !(has_emptied || has_waited) || self.is_floor_falling() {
            return Phase::Drain(drain);
        }
        let is_doubtful = drain.bottom < CERTAIN * self.target && !self.is_suspicious;
        self.emptied = now;
        self.is_suspicious = !is_short && is_doubtful;
        if is_short || (is_doubtful && !drain.was_competing) {
            Phase::Steady
        } else if !drain.was_competing && now < self.route_grew + ROUTE_PERIOD {
            Phase::Compete { since: now }
        } else {
            let before = self.floor;
            self.floor.raise_to(before.level() + drain.bottom);
            self.latest.pipe += drain.bottom;
            Phase::Trial { since: now, before }
        }
    }
}
