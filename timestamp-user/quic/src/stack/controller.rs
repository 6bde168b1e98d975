//! Careful Resume around one of the stack's controllers. Each binding forwards its stack's events.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use quicstamp_estimate::{Handover, Phase};

use super::super::stack::congestion::{Controller, ControllerFactory, ControllerMetrics};
use crate::resume::resumer::Resumer;

type Configure = dyn Fn(Option<u64>) -> Arc<dyn ControllerFactory> + Send + Sync;

pub(super) struct Factory(pub(super) Box<Configure>);

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let inner = self.0(None).build(now, mtu);
        let initial_window = inner.initial_window();
        let resumer = Resumer::new(now, initial_window);
        Box::new(Wrapper { inner, resumer, mtu, initial_window, factory: self })
    }
}

pub(crate) struct Wrapper {
    pub(crate) inner: Box<dyn Controller>,
    pub(crate) resumer: Resumer,
    pub(crate) mtu: u16,
    pub(crate) initial_window: u64,
    factory: Arc<Factory>,
}

impl Wrapper {
    pub(crate) fn hand_over(&mut self, now: Instant, handover: Option<Handover>) {
        if let Some(Handover { window, congested, .. }) = handover {
            self.inner = self.factory.0(Some(window.max(self.least_window()))).build(now, self.mtu);
            if congested {
                super::super::controller::congest(&mut *self.inner, now);
            }
        }
    }

    pub(crate) fn end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool) {
        let ControllerMetrics { congestion_window: window, ssthresh, .. } = self.describe();
        let handover = self.resumer.on_end_acks(now, |progress| {
            (progress.window, progress.in_flight, progress.app_limited) =
                (window, in_flight, app_limited);
            progress.slow_start = ssthresh.map(|threshold| window < threshold);
        });
        self.hand_over(now, handover);
    }

    /// RFC 9002's. Below it a stack with jumbo packets could send none.
    fn least_window(&self) -> u64 {
        2 * u64::from(self.mtu)
    }

    /// The window to send by, given the wrapped controller's.
    pub(crate) fn limit(&self, wrapped: u64) -> u64 {
        self.resumer.logic.window(wrapped).max(self.least_window().min(wrapped))
    }

    pub(crate) fn describe(&self) -> ControllerMetrics {
        let mut metrics = self.inner.metrics();
        metrics.congestion_window = self.limit(metrics.congestion_window);
        // Without a rate of the controller's, the stack paces by the window.
        metrics.pacing_rate.take_if(|_| self.resumer.logic.phase() == Phase::Unvalidated);
        metrics
    }
}

impl Clone for Wrapper {
    fn clone(&self) -> Self {
        Self {
            inner: self.inner.clone_box(),
            resumer: self.resumer.clone(),
            factory: self.factory.clone(),
            ..*self
        }
    }
}

impl fmt::Debug for Wrapper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.resumer.logic.fmt(f)
    }
}
