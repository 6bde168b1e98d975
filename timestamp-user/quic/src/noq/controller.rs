//! noq's congestion events, forwarded to the governor and to the wrapped controller.

use std::any::Any;
use std::time::{Duration, Instant};

use noq::congestion::{Controller, ControllerMetrics};
use noq_proto::RttEstimator;

use super::common::controller::Wrapper;
use crate::control::governor::{Congestion, Governor};

/// That of the first path.
pub(super) fn of(connection: &noq::Connection) -> Option<Box<dyn Controller>> {
    connection.congestion_state(noq::PathId::ZERO)
}

pub(super) fn congest(controller: &mut dyn Controller, now: Instant) {
    controller.on_congestion_event(now, now, false, true, 0, 0);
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
        number: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        let app_limited = app_limited || self.holds_back();
        self.inner.on_ack(now, sent, bytes, number, app_limited, rtt);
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

    fn on_congestion_event(
        &mut self,
        now: Instant,
        sent: Instant,
        persistent: bool,
        ecn: bool,
        lost: u64,
        largest: u64,
    ) {
        if self.note_congestion(now, Congestion { sent, persistent, lost }) {
            self.inner.on_congestion_event(now, sent, persistent, ecn, lost, largest);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.inner.on_mtu_update(mtu);
    }

    fn on_packet_sent(&mut self, now: Instant, bytes: u16, number: u64) {
        self.inner.on_packet_sent(now, bytes, number);
    }

    fn on_packet_lost(&mut self, bytes: u16, number: u64, now: Instant) {
        self.inner.on_packet_lost(bytes, number, now);
    }

    fn on_cwnd_limited(&mut self) {
        self.inner.on_cwnd_limited();
    }

    fn on_spurious_congestion_event(&mut self) {
        self.inner.on_spurious_congestion_event();
    }

    fn on_ack_frequency_update(&mut self, threshold: u64, max_ack_delay: Duration) {
        self.inner.on_ack_frequency_update(threshold, max_ack_delay);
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
