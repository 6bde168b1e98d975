//! Receive timestamps on QUIC stacks as they come from crates.io.
//!
//! No Rust QUIC stack has an interface for extension frames, but each lets its user supply the
//! cryptography. A binding supplies rustls, with a hook that sees each packet's plaintext. There
//! it adds stamps to the stack's ACKs, and takes the peer's out. See [`quinn`] for how to begin.
//! The feature `noq` adds the same for noq, with multipath.
//!
//! # The largest DATAGRAM moves
//!
//! Stamps need room, so the hook has the stack keep a [`Reserve`] in its packets, and the stack's
//! `max_datagram_size()` rises and falls with it. A QUIC DATAGRAM of that size may be refused a
//! moment later, wait for an ACK, or be dropped on migration. Size datagrams by
//! [`Timestamps::safe_datagram_size`], or choose [`Reserve::constant`]. Streams are not affected.

#![forbid(unsafe_code)]

mod binding;
mod error;
mod feed;
mod hook;
mod key;
#[cfg(feature = "noq")]
pub mod noq;
#[cfg(feature = "quinn")]
pub mod quinn;
mod reach;
pub mod resume;
mod socket;
mod timestamps;
mod tls;
mod trace;

pub use binding::Config;
pub use error::Error;
pub use feed::Feed;
pub use quicstamp_client as client;
pub use quicstamp_estimate as estimate;
pub use quicstamp_proto::path_data;
pub use quicstamp_proto::{AckFormat, ConfigError, Exponent, Rate, Reserve, Sample, Stats};
pub use timestamps::{Sources, Timestamps};
pub use trace::Traced;
