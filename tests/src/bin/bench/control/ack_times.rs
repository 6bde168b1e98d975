//! The low-latency controller, told when each ACK came in place of when each packet arrived.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quicstamp_quic::estimate::{Handover, LowLatency};
use quicstamp_quic::{Rate, Sample};
use quinn::congestion::{Controller, ControllerFactory, Cubic, CubicConfig};
use quinn_proto::RttEstimator;

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Cubic::new(Arc::default(), now, mtu);
        let logic =
            LowLatency::new(now, Duration::ZERO, LowLatency::TARGET, cubic.initial_window());
        Box::new(AckTimes { logic, cubic, samples: Vec::new(), origin: now, mtu })
    }
}

pub(super) fn target_rate(controller: Box<dyn Controller>) -> Option<Rate> {
    Some(controller.into_any().downcast::<AckTimes>().ok()?.logic.target_rate())
}

#[derive(Clone)]
struct AckTimes {
    logic: LowLatency,
    cubic: Cubic,
    samples: Vec<Sample>,
    origin: Instant,
    mtu: u16,
}

impl AckTimes {
    fn hand_over(&mut self, now: Instant, handover: Option<Handover>) {
        if let Some(Handover { window, .. }) = handover {
            let mut config = CubicConfig::default();
            config.initial_window(window);
            self.cubic = Cubic::new(config.into(), now, self.mtu);
        }
    }
}

impl Controller for AckTimes {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        let idle = idle || self.logic.holds_back(self.cubic.window());
        self.cubic.on_ack(now, sent, bytes, idle, rtt);
        self.logic.on_ack(now, sent, bytes);
        self.samples.push(Sample::new(0, bytes as usize, sent, now - self.origin, now));
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, _: Option<u64>) {
        let (mut samples, wrapped) = (std::mem::take(&mut self.samples), self.cubic.window());
        let handover = self.logic.on_end_acks(now, &mut samples, in_flight, idle, wrapped);
        self.hand_over(now, handover);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        let handover = self.logic.on_congestion(now, sent, self.cubic.window());
        self.hand_over(now, handover);
        self.cubic.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.logic.window(self.cubic.window())
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
