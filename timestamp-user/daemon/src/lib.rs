//! The quicstamp daemon: loads the kernel program, attaches it, and grants its rings.
//!
//! No packet passes through the daemon. This crate is internal to the `quicstamp` binary, whose
//! command line, files and control messages are the stable interfaces.

pub mod address;
mod config;
mod control;
mod daemon;
pub mod doctor;
mod error;
pub mod hardware;
mod host;
mod interfaces;
mod listeners;
mod metrics;
mod nat;
mod pins;
mod preflight;
mod program;
mod state;
pub mod status;
mod sys;
mod trust;

pub use config::{Clock, Config, Limits, Mode};
pub use daemon::{Daemon, Stop, detach};
pub use error::Error;
pub use sys::ethtool;
