//! Receive timestamps on QUIC stacks as they come from crates.io.
//!
//! No Rust QUIC stack has an interface for extension frames, but each lets its user supply the
//! cryptography. A binding supplies rustls, with a hook that sees each packet's plaintext. There
//! it adds stamps to the stack's ACKs, and takes the peer's out. See [`quinn`] for how to begin.
//! The feature `noq` adds the same for noq, with multipath.
//!
//! | Feature | Stack | rustls's provider |
//! |---|---|---|
//! | `quinn` (default), `noq` | quinn, noq | ring |
//! | `quinn-aws-lc-rs`, `noq-aws-lc-rs` | The same | aws-lc-rs. Turn the default features off, and ring stays out. |
//!
//! The crate builds for any system. Outside Linux it reads its peer's stamps, and gives stamps only
//! from a [source](Config::source) of yours.

#![forbid(unsafe_code)]

mod config;
mod error;
mod feed;
mod governor;
mod gro;
mod hook;
mod intake;
mod key;
mod low_latency;
#[cfg(feature = "_noq")]
pub mod noq;
mod obstacle;
mod paths;
#[cfg(feature = "_quinn")]
pub mod quinn;
pub mod resume;
mod scope;
mod shared;
mod socket;
mod sources;
mod state;
mod timestamps;
mod tls;
mod trace;
mod trailer;
mod turn;

pub use config::Config;
pub use error::Error;
pub use feed::Feed;
pub use gro::Gro;
pub use low_latency::{LowLatencyConfig, LowLatencyState};
pub use obstacle::Obstacle;
pub use quicstamp_client as client;
pub use quicstamp_estimate as estimate;
pub use quicstamp_estimate::Times;
pub use quicstamp_proto::path_data;
pub use quicstamp_proto::{AckFormat, ConfigError, Exponent, Rate, Reserve, Sample, Stats};
pub use sources::Sources;
pub use timestamps::Timestamps;
pub use trace::Traced;
