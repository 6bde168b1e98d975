//! Joins each path's [`LowLatency`] to its connection's samples, and to the application.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use quicstamp_estimate::{Handover, LowLatency};
use quicstamp_proto::{Rate, Sample};

use crate::governor::{Congestion, Governor, Load};
use crate::hook::Hook;
use crate::scope;

/// Samples wait for the end of their ACK. More than this can only be those of paths that have gone.
const MAX_WAITING: usize = 1 << 16;

/// A path adds to the target rate for this long after its last ACK.
const PATH_LIFE: Duration = Duration::from_secs(2);

/// The target rate is announced when it has changed by one part in so many.
const PRECISION: u64 = 50;

#[derive(Clone, Debug)]
pub(crate) struct Controller {
    logic: LowLatency,
    /// Found with the first packet, as is the path.
    link: Option<(Arc<Hook>, u32)>,
    samples: Vec<Sample>,
}

impl Controller {
    pub(crate) fn new(now: Instant, target: Duration, initial_window: u64) -> Self {
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let logic = LowLatency::new(now, wall_clock, target, initial_window);
        Self { logic, link: None, samples: Vec::new() }
    }
}

impl Governor for Controller {
    fn on_sent(&mut self, now: Instant, _: u64, last: u64) -> Option<Handover> {
        let (hook, path) = scope::sender(now, last, self.link.is_none())?;
        let mut state = hook.state();
        // A peer can make any number of paths.
        if state.paths.is_some() {
            self.logic.forgo_jump();
        }
        state.set_target_rate(now, path, self.logic.target_rate());
        drop(state);
        self.link = Some((hook, path));
        None
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _: Duration) {
        self.logic.on_ack(now, sent, bytes);
    }

    fn on_end_acks(&mut self, now: Instant, load: Load) -> Option<Handover> {
        let (hook, path) = self.link.as_ref()?;
        let mut state = hook.state();
        self.samples.clear();
        self.samples.extend(state.paths.as_mut()?.waiting.extract_if(.., |one| one.path == *path));
        let Load { in_flight, app_limited, wrapped, .. } = load;
        let handover =
            self.logic.on_end_acks(now, &mut self.samples, in_flight, app_limited, wrapped);
        state.set_target_rate(now, *path, self.logic.target_rate());
        handover
    }

    fn on_congestion(&mut self, now: Instant, event: Congestion, wrapped: u64) -> Option<Handover> {
        self.logic.on_congestion(now, event.sent, wrapped)
    }

    fn window(&self, wrapped: u64) -> u64 {
        self.logic.window(wrapped)
    }

    fn holds_back(&self, wrapped: u64) -> bool {
        self.logic.holds_back(wrapped)
    }
}

/// What the controllers of one connection share.
#[derive(Debug, Default)]
pub(crate) struct Paths {
    waiting: Vec<Sample>,
    /// Each path's target rate, and when it was set.
    rates: Vec<(u32, Rate, Instant)>,
    announced: Rate,
}

impl Paths {
    pub(crate) fn on_samples(&mut self, samples: &[Sample]) {
        if self.waiting.len() > MAX_WAITING {
            self.waiting.clear();
        }
        self.waiting.extend(samples);
    }

    pub(crate) fn target_rate(&self) -> Rate {
        Rate::from_bps(self.rates.iter().fold(0, |sum, path| path.1.bps().saturating_add(sum)))
    }

    /// Returns the connection's rate, if that is worth announcing.
    pub(crate) fn set_rate(&mut self, now: Instant, path: u32, rate: Rate) -> Option<Rate> {
        self.rates.retain(|&(other, _, time)| other != path && now < time + PATH_LIFE);
        self.rates.push((path, rate, now));
        let sum = self.target_rate();
        let is_news = sum.bps().abs_diff(self.announced.bps()) > self.announced.bps() / PRECISION;
        is_news.then(|| std::mem::replace(&mut self.announced, sum)).and(Some(sum))
    }
}
