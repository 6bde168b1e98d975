//! A [`Governor`] around one of the stack's controllers. Each binding forwards its stack's events.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use quicstamp_estimate::Handover;

use super::super::stack::congestion::{
    Controller, ControllerFactory, ControllerMetrics, CubicConfig,
};
use crate::LowLatencyConfig;
use crate::control::governor::{Congestion, Governor, Load};
use crate::control::low_latency;

type Configure = dyn Fn(Option<u64>) -> Arc<dyn ControllerFactory> + Send + Sync;

pub(super) struct Factory<G> {
    /// Takes the wrapped controller's initial window, unless that is to be its usual one.
    pub(super) configure: Box<Configure>,
    /// Takes the usual one.
    pub(super) govern: Box<dyn Fn(Instant, u64) -> G + Send + Sync>,
}

pub(super) fn cubic(window: Option<u64>) -> Arc<dyn ControllerFactory> {
    let mut cubic = CubicConfig::default();
    if let Some(window) = window {
        cubic.initial_window(window);
    }
    Arc::new(cubic)
}

impl ControllerFactory for LowLatencyConfig {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let govern = move |now, window| low_latency::Controller::new(now, *self, window);
        Arc::new(Factory { configure: Box::new(cubic), govern: Box::new(govern) }).build(now, mtu)
    }
}

impl<G: Governor> ControllerFactory for Factory<G> {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let inner = (self.configure)(None).build(now, mtu);
        let initial_window = inner.initial_window();
        let governor = (self.govern)(now, initial_window);
        Box::new(Wrapper { inner, governor, mtu, initial_window, factory: self })
    }
}

pub(crate) struct Wrapper<G> {
    pub(crate) inner: Box<dyn Controller>,
    pub(crate) governor: G,
    pub(crate) mtu: u16,
    pub(crate) initial_window: u64,
    factory: Arc<Factory<G>>,
}

impl<G: Governor> Wrapper<G> {
    pub(crate) fn hand_over(&mut self, now: Instant, handover: Option<Handover>) {
        if let Some(Handover { window, congested, .. }) = handover {
            let window = window.max(self.least_window());
            self.inner = (self.factory.configure)(Some(window)).build(now, self.mtu);
            if congested {
                super::super::controller::congest(&mut *self.inner, now);
            }
        }
    }

    pub(crate) fn holds_back(&self) -> bool {
        self.governor.holds_back(self.inner.window())
    }

    pub(crate) fn end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool) {
        let ControllerMetrics { congestion_window: wrapped, ssthresh, .. } = self.inner.metrics();
        let (window, slow_start_threshold) = (self.limit(wrapped), ssthresh);
        let load = Load { window, wrapped, slow_start_threshold, in_flight, app_limited };
        let handover = self.governor.on_end_acks(now, load);
        self.hand_over(now, handover);
    }

    /// Returns whether the wrapped controller is to hear of it.
    pub(crate) fn note_congestion(&mut self, now: Instant, event: Congestion) -> bool {
        if self.governor.excuses(now, event) {
            return false;
        }
        let handover = self.governor.on_congestion(now, event, self.inner.window());
        self.hand_over(now, handover);
        true
    }

    /// RFC 9002's. Below it a stack with jumbo packets could send none.
    fn least_window(&self) -> u64 {
        2 * u64::from(self.mtu)
    }

    /// The window to send by, given the wrapped controller's.
    pub(crate) fn limit(&self, wrapped: u64) -> u64 {
        self.governor.window(wrapped).max(self.least_window().min(wrapped))
    }

    pub(crate) fn describe(&self) -> ControllerMetrics {
        let mut metrics = self.inner.metrics();
        metrics.congestion_window = self.limit(metrics.congestion_window);
        // Without a rate of the controller's, the stack paces by the window.
        metrics.pacing_rate.take_if(|_| self.governor.paces_by_window());
        metrics
    }
}

impl<G: Governor> Clone for Wrapper<G> {
    fn clone(&self) -> Self {
        Self {
            inner: self.inner.clone_box(),
            governor: self.governor.clone(),
            factory: self.factory.clone(),
            ..*self
        }
    }
}

impl<G: Governor> fmt::Debug for Wrapper<G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wrapper").field("window", &self.window()).finish_non_exhaustive()
    }
}
