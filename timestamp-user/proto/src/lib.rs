//! QUIC receive timestamps, with no I/O and no clock: time is always an argument.
//!
//! [`Extension`] is one connection's state. It sits between a QUIC stack and its packet
//! protection: it adds time to the ACK frames that the stack wrote, in any [`AckFormat`], and turns
//! the peer's back into plain ACKs and [`Sample`]s. The stack needs to know nothing of it.
//!
//! It also carries [`path_data`]: BDP frames and congestion data. [`frame`] reads frames on their own.

#![forbid(unsafe_code)]

mod ack;
mod arrivals;
mod codepoint;
mod config;
mod departures;
mod error;
mod exchange;
mod extension;
mod format;
pub mod frame;
mod params;
mod path;
pub mod path_data;
mod plausibility;
mod rate;
mod rewriter;
mod room;
mod sample;
mod section;
mod style;
mod timestamps;
mod varint;
mod window;

pub use config::{Config, ConfigError, Exponent, Reserve};
pub use error::{Error, ErrorCode};
pub use extension::{Extension, Level, Packet, Side};
pub use format::AckFormat;
pub use rate::Rate;
pub use room::Place;
pub use sample::{Sample, Stats};
