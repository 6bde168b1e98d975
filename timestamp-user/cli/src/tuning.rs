//! How a connection sends, and how a client asks a server for that.
//!
//! quinn fixes a connection's controller when it is accepted. All that a server sees by then is the
//! client's first Destination Connection ID, so the wish travels in that. A server that does not know
//! of this sees random bytes.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use quicstamp_quic::quinn::{Binding, SelfPaced};
use quinn::congestion::{self, BbrConfig, ControllerFactory, ControllerMetrics, CubicConfig};
use quinn::{Connection, ConnectionId, TransportConfig};
use quinn_proto::RttEstimator;
use ring::rand::{SystemRandom, generate};
use serde::{Deserialize, Serialize};

/// With the version of this form in its last byte.
const MARK: [u8; 6] = *b"qstmp1";

/// A packet's header, its STREAM frame's and its tag, about.
const OVERHEAD: u64 = 34;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Controller {
    /// The library's low-latency controller
    Stamped,
    /// quinn's CUBIC
    Cubic,
    /// quinn's BBR
    Bbr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tuning {
    /// Each datagram goes at the moment when it is told to.
    SelfPaced,
    /// With the queueing target of `Stamped`.
    Controlled(Controller, Duration),
}

impl Tuning {
    pub(crate) fn apply(self, binding: &Binding, transport: &mut TransportConfig) {
        let factory: Arc<dyn ControllerFactory + Send + Sync> = match self {
            Self::SelfPaced => {
                transport.enable_segmentation_offload(false).mtu_discovery_config(None);
                Arc::new(SelfPaced::default())
            }
            Self::Controlled(Controller::Stamped, target) => binding.low_latency_with(target),
            Self::Controlled(Controller::Cubic, _) => Arc::new(CubicConfig::default()),
            Self::Controlled(Controller::Bbr, _) => Arc::new(BbrConfig::default()),
        };
        transport.congestion_controller_factory(Arc::new(Counting(factory, Arc::default())));
    }

    /// The mark, the kind, the target in microseconds, and nine random bytes.
    pub(crate) fn to_id(self) -> Option<ConnectionId> {
        let (kind, target) = match self {
            Self::SelfPaced => (0, 0),
            Self::Controlled(controller, target) => {
                (1 + controller as u8, target.as_micros() as u32)
            }
        };
        let random: [u8; 9] = generate(&SystemRandom::new()).ok()?.expose();
        Some(ConnectionId::new(&[&MARK[..], &[kind], &target.to_be_bytes(), &random].concat()))
    }

    pub(crate) fn from_id(id: &[u8]) -> Option<Self> {
        let (&kind, rest) = id.strip_prefix(&MARK)?.split_first()?;
        let target = Duration::from_micros(u32::from_be_bytes(*rest.first_chunk()?).into());
        let Some(index) = usize::from(kind).checked_sub(1) else {
            return Some(Self::SelfPaced);
        };
        let controller = [Controller::Stamped, Controller::Cubic, Controller::Bbr].get(index)?;
        Some(Self::Controlled(*controller, target))
    }
}

/// About how much payload has been acknowledged on a connection that a [`Tuning`] has set up.
/// quinn tells that only to its controller.
pub(crate) fn acknowledged(connection: &Connection) -> Option<Arc<AtomicU64>> {
    connection.congestion_state().into_any().downcast().ok().map(|count| *count)
}

/// A controller or its factory, and the count that all paths of its connection share.
struct Counting<T>(T, Arc<AtomicU64>);

impl ControllerFactory for Counting<Arc<dyn ControllerFactory + Send + Sync>> {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn congestion::Controller> {
        Box::new(Counting(self.0.clone().build(now, mtu), self.1.clone()))
    }
}

impl congestion::Controller for Counting<Box<dyn congestion::Controller>> {
    fn on_sent(&mut self, now: Instant, bytes: u64, last: u64) {
        self.0.on_sent(now, bytes, last);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.1.fetch_add(bytes.saturating_sub(OVERHEAD), Relaxed);
        self.0.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.0.on_end_acks(now, in_flight, idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.0.on_congestion_event(now, sent, persistent, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.0.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.0.window()
    }

    fn metrics(&self) -> ControllerMetrics {
        self.0.metrics()
    }

    fn clone_box(&self) -> Box<dyn congestion::Controller> {
        Box::new(Self(self.0.clone_box(), self.1.clone()))
    }

    fn initial_window(&self) -> u64 {
        self.0.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        Box::new(self.1)
    }
}
