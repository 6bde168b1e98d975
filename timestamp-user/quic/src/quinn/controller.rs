//! quinn's congestion events, forwarded to the governor and to the wrapped controller.

use std::any::Any;
use std::time::Instant;

use quinn::congestion::{Controller, ControllerMetrics};
use quinn_proto::RttEstimator;

use super::common::controller::Wrapper;
use crate::control::governor::{Congestion, Governor};

pub(super) fn of(connection: &quinn::Connection) -> Option<Box<dyn Controller>> {
    Some(connection.congestion_state())
}

pub(super) fn congest(controller: &mut dyn Controller, now: Instant) {
    controller.on_congestion_event(now, now, false, 0);
}

impl<G: Governor> Controller for Wrapper<G> {
    fn on_sent(&mut self, now: Instant, bytes: u64, last: u64) {
        self.inner.on_sent(now, bytes, last);
        let handover = self.governor.on_sent(now, bytes, last);
        self.hand_over(now, handover);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        let app_limited = app_limited || self.holds_back();
        self.inner.on_ack(now, sent, bytes, app_limited, rtt);
        self.governor.on_ack(now, sent, bytes, rtt.get());
    }

    fn on_end_acks(
        &mut self,
        now: Instant,
        in_flight: u64,
        app_limited: bool,
        largest: Option<u64>,
    ) {
        self.inner.on_end_acks(now, in_flight, app_limited, largest);
        self.end_acks(now, in_flight, app_limited);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        if self.note_congestion(now, Congestion { sent, persistent, lost }) {
            self.inner.on_congestion_event(now, sent, persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.inner.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.limit(self.inner.window())
    }

    fn metrics(&self) -> ControllerMetrics {
        self.describe()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.initial_window
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self.governor.state().unwrap_or_else(|| self.inner.into_any())
    }
}
