//! Chooses the window from the queue and the flow, and finds out whose queue it is.
//!
//! The queue is drained now and then, to see the floor again. What does not drain is a longer route,
//! or a rival that fills any queue. A trial tells which: behind a longer route the old rate returns
//! with no further queue.

use std::time::{Duration, Instant};

use quicstamp_proto::Sample;

use super::floor::Floor;
use super::gauge::{Gauge, Latest};

/// The share of the target that the window aims at. The rest is for fairness and for bursts.
const AIM: f64 = 0.75;

/// By how much the rate may exceed what is delivered.
const LEAD: f64 = 2.0;

/// How much more than the rate is tried while the queue is empty.
const GAIN: f64 = 0.25;

/// Flows drain together, whenever the wall clock reaches a multiple of this many seconds. On a long
/// path it is a multiple of that, of at least [`PERIOD_RTTS`] round trips.
const PERIOD: f64 = 2.0;
const PERIOD_RTTS: f64 = 16.0;

/// The same while competing.
const BOUT: f64 = 8.0;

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

/// The usual rate is a mean over about this many seconds, and four round trips.
const MEMORY: f64 = 0.3;

/// A route does not grow twice in this many seconds, but a rival's queue does.
const ROUTE_PERIOD: f64 = 30.0;

/// With fewer in flight, the peer's delayed ACKs would set the rate.
const LEAST_PACKETS: f64 = 3.0;

/// So many packets show a dispersion.
const TRAIN: u64 = 6;

/// Times are seconds since the first sample, on either clock, and rates are bytes a second.
#[derive(Clone, Debug)]
pub(super) struct Steering {
    target: f64,
    gauge: Gauge,
    phase: Phase,
    /// What the path is taken to offer.
    rate: f64,
    /// What it has usually delivered, until a queue that will not go.
    usual: f64,
    window: f64,
    /// When the floor's period began, a queue last outlasted its drains, and the window was last set.
    period_start: f64,
    unexplained: f64,
    steered: f64,
    /// Whether the last drain has left a queue.
    is_suspicious: bool,
    /// The wall clock at the first sample.
    wall_clock: f64,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// No queue has built up yet, and the wrapped controller has its way.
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
            gauge: Gauge::new(target, first),
            phase: Phase::Start,
            rate: 0.0,
            usual: 0.0,
            window: f64::INFINITY,
            period_start: 0.0,
            unexplained: f64::NEG_INFINITY,
            steered: 0.0,
            is_suspicious: false,
            wall_clock,
        }
    }

    pub(super) const fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Start)
    }

    fn has_say(&self) -> bool {
        self.gauge.flow.packets >= TRAIN && !matches!(self.phase, Phase::Compete { .. })
    }

    pub(super) fn window(&self) -> Option<u64> {
        (self.has_say() && !self.is_starting()).then_some(self.window as u64)
    }

    /// Behind a long queue the window is small already, and the loss may be a rival's doing.
    pub(super) fn window_at_loss(&self) -> Option<u64> {
        let is_own = matches!(self.phase, Phase::Steady);
        self.window().filter(|_| is_own && self.gauge.latest.queue < 2.0 * self.target)
    }

    pub(super) fn capacity(&self) -> Option<f64> {
        self.has_say().then_some(self.rate)
    }

    /// The window that would fill the narrowest link.
    pub(super) fn dispersed_window(&self) -> Option<u64> {
        self.has_say().then(|| (self.gauge.flow.service() * self.gauge.latest.pipe) as u64)
    }

    /// `acked` is the bytes acknowledged since the last sample, and when the first of them was sent.
    pub(super) fn on_sample(&mut self, sample: &Sample, acked: Option<(Instant, u64)>) {
        self.gauge.on_sample(sample, acked, (!self.is_starting()).then_some(self.rate));
        if let Phase::Drain(drain) = &mut self.phase {
            drain.bottom = drain.bottom.min(self.gauge.latest.queue);
        }
    }

    pub(super) fn steer(&mut self, now: Instant, in_flight: u64, packet_size: u64) {
        let (now, packet) = (self.gauge.time(now), packet_size as f64);
        if self.gauge.flow.packets < TRAIN {
            return;
        }
        self.phase = self.next_phase(now, in_flight as f64);
        let elapsed = now - std::mem::replace(&mut self.steered, now);

        let (delivered, Latest { queue, pipe, .. }) =
            (self.gauge.flow.delivered(), self.gauge.latest);
        self.rate = match self.phase {
            Phase::Start => self.gauge.flow.service(),
            Phase::Drain(_) => self.gauge.flow.service().min(self.rate),
            _ => self.gauge.flow.service().min(self.rate.max(LEAD * delivered)),
        }
        .max(packet);
        let is_usual = match self.phase {
            Phase::Start | Phase::Steady => queue < 2.0 * self.target,
            phase => matches!(phase, Phase::Compete { .. }),
        };
        if is_usual {
            let weight = elapsed.max(0.0) / (elapsed.max(0.0) + MEMORY + 4.0 * pipe);
            self.usual += (delivered - self.usual) * weight;
        }

        let aim = AIM * self.target;
        self.window = match self.phase {
            Phase::Drain(_) if self.gauge.is_floor_falling() => self.rate * pipe * (1.0 - DRAIN),
            // What is left out now comes back as a burst.
            Phase::Drain(_) => self.rate * (pipe - (DRAIN * pipe).min(aim)),
            _ => {
                let probe = (GAIN * pipe).min(aim) * (1.0 - 2.0 * queue / aim).max(0.0);
                let window = self.rate * (pipe + probe + aim);
                // This is worth more to a small flow than to a large one, so their shares meet.
                window + (window * packet).sqrt() / 3.0
            }
        }
        .max(LEAST_PACKETS * packet);
    }

    fn next_phase(&mut self, now: f64, in_flight: f64) -> Phase {
        let Latest { sent, queue, pipe, .. } = self.gauge.latest;
        let aim = AIM * self.target;
        let period = PERIOD * (PERIOD_RTTS * pipe / PERIOD).ceil().max(1.0);
        let has_struck = |period: f64| {
            let [then, now] =
                [self.steered, now].map(|time| ((self.wall_clock + time) / period).floor());
            now > then
        };
        let is_due = has_struck(period) && sent > self.gauge.emptied + pipe;
        let is_bout_over = has_struck(BOUT);
        let drain = |was_competing| {
            Phase::Drain(Drain { reached: None, bottom: f64::INFINITY, was_competing })
        };
        if self.gauge.emptied > self.period_start + period {
            self.period_start = self.gauge.emptied;
            self.gauge.floor.end_period();
        }
        match self.phase {
            // One late packet may be a host's doing.
            Phase::Start if queue > aim && sent > self.gauge.emptied + aim => Phase::Steady,
            Phase::Start | Phase::Steady if is_due => drain(false),
            Phase::Drain(drain) => self.drain(drain, now, in_flight),
            Phase::Trial { since, before } => self.trial(since, before, now),
            Phase::Compete { since } if self.gauge.emptied > since => Phase::Steady,
            Phase::Compete { since } if is_bout_over && sent > since => drain(true),
            phase => phase,
        }
    }

    fn drain(&mut self, mut drain: Drain, now: f64, in_flight: f64) -> Phase {
        let Latest { sent, pipe, .. } = self.gauge.latest;
        if in_flight <= self.window {
            drain.reached.get_or_insert(now);
        }
        let is_short = drain.bottom <= self.target;
        let patience = if is_short { pipe } else { pipe.max(DRAIN_PATIENCE) };
        let has_emptied = drain.reached.is_some_and(|reached| self.gauge.emptied >= reached);
        let has_waited = drain.reached.is_some_and(|reached| sent > reached + patience);
        if !(has_emptied || has_waited) || self.gauge.is_floor_falling() {
            return Phase::Drain(drain);
        }
        let is_wary = now < self.unexplained + ROUTE_PERIOD;
        let is_doubtful = drain.bottom < CERTAIN * self.target && !self.is_suspicious && !is_wary;
        self.gauge.emptied = now;
        self.is_suspicious = !is_short && is_doubtful;
        if is_short || is_doubtful {
            return Phase::Steady;
        }
        self.unexplained = now;
        if is_wary && !drain.was_competing {
            Phase::Compete { since: now }
        } else {
            let before = self.gauge.floor;
            self.gauge.floor.raise_to(before.level() + drain.bottom);
            self.gauge.latest.pipe += drain.bottom;
            Phase::Trial { since: now, before }
        }
    }

    fn trial(&mut self, since: f64, before: Floor, now: f64) -> Phase {
        let Latest { sent, queue, pipe, .. } = self.gauge.latest;
        let has_rate = self.gauge.flow.delivered() >= TRIAL * self.usual;
        let is_short = queue <= 2.0 * self.target;
        let is_queued = sent > self.gauge.emptied + 2.0 * (pipe + queue);
        let is_over = self.gauge.floor.level() < before.level() + self.target;
        if is_over || (is_queued && has_rate && is_short) || now > since + TRIAL_TIME {
            Phase::Steady
        } else if is_queued {
            self.gauge.floor = before;
            Phase::Compete { since: now }
        } else {
            self.phase
        }
    }
}
