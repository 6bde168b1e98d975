//! Stamps from the daemon's rings and from sockets.

mod clock;
#[doc(hidden)]
pub mod control;
mod descriptors;
mod keeper;
mod listener;
mod mapping;
mod member;
mod socket;
mod thread;
mod trust;

pub use listener::Listener;
pub use socket::{ForeignSocket, StampedSocket, Turn};
