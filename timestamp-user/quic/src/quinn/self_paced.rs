use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use quinn::congestion::{Controller, ControllerFactory};

/// A congestion controller that holds nothing back, for an application that sets its own rate from
/// the samples. **That application is then all that keeps the connection from flooding the path.**
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SelfPaced;

impl ControllerFactory for SelfPaced {
    fn build(self: Arc<Self>, _: Instant, _: u16) -> Box<dyn Controller> {
        Box::new(Self)
    }
}

impl Controller for SelfPaced {
    fn on_congestion_event(&mut self, _: Instant, _: Instant, _: bool, _: u64) {}

    fn on_mtu_update(&mut self, _: u16) {}

    /// Above 2^32 quinn does not pace.
    fn window(&self) -> u64 {
        1 << 33
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self)
    }

    fn initial_window(&self) -> u64 {
        self.window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
