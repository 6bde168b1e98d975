//! What a congestion controller of the binding's is, apart from any stack.

use std::any::Any;
use std::time::{Duration, Instant};

use quicstamp_estimate::Handover;

/// Stands over one of the stack's controllers: it limits the window, and may start that one anew.
/// `wrapped` is always that controller's window.
pub(crate) trait Governor: Clone + Send + Sync + 'static {
    fn on_sent(&mut self, now: Instant, bytes: u64, last: u64) -> Option<Handover>;

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, smoothed_rtt: Duration);

    fn on_end_acks(&mut self, now: Instant, load: Load) -> Option<Handover>;

    /// Whether a loss is no congestion, so that nobody is to hear of it.
    fn excuses(&mut self, _now: Instant, _event: Congestion) -> bool {
        false
    }

    /// Comes ahead of the wrapped controller's own call.
    fn on_congestion(&mut self, now: Instant, event: Congestion, wrapped: u64) -> Option<Handover>;

    fn window(&self, wrapped: u64) -> u64;

    /// What a downcast finds, unless that is the wrapped controller.
    fn state(&self) -> Option<Box<dyn Any>> {
        None
    }

    /// Whether the wrapped controller must not grow.
    fn holds_back(&self, _wrapped: u64) -> bool {
        false
    }

    /// Whether the wrapped controller's pacing rate is out of date.
    fn paces_by_window(&self) -> bool {
        false
    }
}

/// The sender's state at the end of an ACK.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    /// The one in use.
    pub(crate) window: u64,
    pub(crate) wrapped: u64,
    pub(crate) slow_start_threshold: Option<u64>,
    pub(crate) in_flight: u64,
    pub(crate) app_limited: bool,
}

/// A loss, or an ECN mark.
#[derive(Clone, Copy)]
pub(crate) struct Congestion {
    pub(crate) sent: Instant,
    pub(crate) persistent: bool,
    pub(crate) lost: u64,
}
