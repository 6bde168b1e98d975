//! Stamps from the daemon's rings and from sockets.

mod clock;
#[doc(hidden)]
pub mod control;
mod keeper;
mod listener;
mod mapping;
mod socket;
mod trust;

pub use listener::Listener;
pub use socket::{ForeignSocket, StampedSocket};
