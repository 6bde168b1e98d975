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

// A packet comes through `wire`, `protection` and `connection`, and its stamp ends in `control` or `report`.
mod config;
mod connection;
mod control;
mod error;
#[cfg(feature = "_noq")]
pub mod noq;
mod protection;
#[cfg(feature = "_quinn")]
pub mod quinn;
mod report;
pub mod resume;
mod shared;
mod wire;

pub use config::Config;
pub use control::low_latency::{LowLatencyConfig, LowLatencyState};
pub use error::Error;
pub use quicstamp_client as client;
pub use quicstamp_estimate as estimate;
pub use quicstamp_estimate::Times;
pub use quicstamp_proto::path_data;
pub use quicstamp_proto::{AckFormat, ConfigError, Exponent, Rate, Reserve, Sample, Stats};
pub use report::feed::Feed;
pub use report::obstacle::Obstacle;
pub use report::sources::Sources;
pub use report::timestamps::Timestamps;
pub use report::trace::Traced;
pub use wire::gro::Gro;
