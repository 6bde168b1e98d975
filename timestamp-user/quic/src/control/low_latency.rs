//! Joins each path's [`LowLatency`] to its connection's samples, and to the application.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quicstamp_estimate::{Handover, LowLatency, Outlook, Times};
use quicstamp_proto::{Rate, Sample};

use crate::connection::hook::Hook;
use crate::connection::scope;
use crate::control::governor::{Congestion, Governor, Load};

/// Makes a controller that fills the link and keeps its queue short, on quinn and on noq.
///
/// Pass it to `TransportConfig::congestion_controller_factory`. It needs no binding. On a binding's
/// endpoint it goes by the peer's stamps if there are any, and otherwise by the times of ACKs.
#[derive(Clone, Copy, Debug)]
pub struct LowLatencyConfig {
    target: Duration,
    ack_times: bool,
}

impl Default for LowLatencyConfig {
    fn default() -> Self {
        Self { target: LowLatency::TARGET, ack_times: true }
    }
}

impl LowLatencyConfig {
    /// The queue to stay below: 20 ms by default, and at least 1 ms.
    pub const fn target(&mut self, target: Duration) -> &mut Self {
        self.target = target;
        self
    }

    /// Whether to go by the times of ACKs where there are no stamps, as by default. If not, the
    /// controller is then the stack's CUBIC.
    pub const fn ack_times(&mut self, on: bool) -> &mut Self {
        self.ack_times = on;
        self
    }
}

/// What a controller from a [`LowLatencyConfig`] downcasts to. It is for stacks that hide their
/// connections, such as iroh. On others, [`Timestamps`](crate::Timestamps) tells the same.
#[derive(Clone, Copy, Debug)]
pub struct LowLatencyState(Outlook);

impl LowLatencyState {
    /// The rate of payload that an encoder should produce for this path now.
    pub fn target_rate(&self) -> Rate {
        self.0.target_rate(Instant::now())
    }

    /// What the controller goes by.
    pub const fn times(&self) -> Times {
        self.0.times()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Controller {
    logic: LowLatency,
    /// Found with the first packet, as is the path. Only a binding's connection has one.
    link: Option<(Arc<Hook>, u32)>,
    samples: Vec<Sample>,
}

impl Controller {
    pub(crate) fn new(now: Instant, config: LowLatencyConfig, initial_window: u64) -> Self {
        let mut logic = LowLatency::new(now, Duration::ZERO, config.target, initial_window);
        if !config.ack_times {
            logic.forgo_ack_times();
        }
        Self { logic, link: None, samples: Vec::new() }
    }
}

impl Governor for Controller {
    fn on_sent(&mut self, now: Instant, bytes: u64, last: u64) -> Option<Handover> {
        let mut is_news = self.logic.on_sent(now, bytes);
        if let Some((hook, path)) = scope::sender(now, last, self.link.is_none()) {
            // A peer can make any number of paths.
            if hook.state().paths.is_some() {
                self.logic.forgo_jump();
            }
            (self.link, is_news) = (Some((hook, path)), true);
        }
        let (hook, path) = self.link.as_ref().filter(|_| is_news)?;
        hook.state().set_outlook(now, *path, self.logic.outlook());
        None
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, _: Duration) {
        self.logic.on_ack(now, sent, bytes);
    }

    fn on_end_acks(&mut self, now: Instant, load: Load) -> Option<Handover> {
        let mut link = self.link.as_ref().map(|(hook, path)| (hook.state(), *path));
        self.samples.clear();
        if let Some((state, path)) = &mut link
            && let Some(paths) = &mut state.paths
        {
            self.samples.extend(paths.waiting.extract_if(.., |one| one.path == *path));
        }
        let Load { in_flight, app_limited, wrapped, .. } = load;
        let handover =
            self.logic.on_end_acks(now, &mut self.samples, in_flight, app_limited, wrapped);
        if let Some((state, path)) = &mut link {
            state.set_outlook(now, *path, self.logic.outlook());
        }
        handover
    }

    fn excuses(&mut self, now: Instant, event: Congestion) -> bool {
        // A mark has lost no bytes.
        event.lost > 0 && !self.logic.on_loss(now, event.lost) && !event.persistent
    }

    fn on_congestion(&mut self, now: Instant, event: Congestion, wrapped: u64) -> Option<Handover> {
        self.logic.on_congestion(now, event.sent, wrapped)
    }

    fn state(&self) -> Option<Box<dyn Any>> {
        Some(Box::new(LowLatencyState(self.logic.outlook())))
    }

    fn window(&self, wrapped: u64) -> u64 {
        self.logic.window(wrapped)
    }

    fn holds_back(&self, wrapped: u64) -> bool {
        self.logic.holds_back(wrapped)
    }
}
