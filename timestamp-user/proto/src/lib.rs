//! QUIC receive timestamps, with no I/O and no clock: time is always an argument.
//!
//! [`Extension`] is one connection's state. It sits between a QUIC stack and its packet
//! protection: it adds Timestamp Ranges to the ACK frames that the stack wrote, and turns the
//! peer's back into plain ACKs and [`Sample`]s. The stack needs to know nothing of the extension.
//!
//! [`frame`] reads the frames on their own.

#![forbid(unsafe_code)]

mod ack;
mod arrivals;
mod codepoint;
mod config;
mod departures;
mod error;
mod extension;
pub mod frame;
mod params;
mod plausibility;
mod timestamps;
mod varint;
mod window;

pub use config::{Config, ConfigError, Exponent, Reserve};
pub use error::{Error, ErrorCode};
pub use extension::{Extension, Level, Sample, Stats};
