//! Tells a QUIC stack when each datagram arrived.
//!
//! A [`Listener`] registers a UDP socket with the quicstamp daemon and maps the rings that the XDP
//! program writes. It needs no privilege and no async runtime. Without a daemon it answers from
//! socket timestamps, which [`StampedSocket`] reads, and it picks XDP up when a daemon appears.
//!
//! ```
//! use quicstamp_client::{Listener, Options, StampSource, StampedSocket};
//!
//! let socket = StampedSocket::new(std::net::UdpSocket::bind("127.0.0.1:0")?)?;
//! let listener = Listener::register(&socket, &Options::default())?;
//! # socket.get_ref().send_to(b"a datagram with a tag", socket.get_ref().local_addr()?)?;
//!
//! let mut buffer = vec![0; StampedSocket::BUFFER_LEN];
//! for datagram in socket.recv(&mut buffer)?.datagrams(&buffer) {
//!     if let Some(stamp) = listener.stamp(&datagram) {
//!         println!("arrived at {:?}, says {}", stamp.time, stamp.source);
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A datagram is known by its last 8 bytes, which in QUIC are as good as random. Of two datagrams
//! that end alike, both get the stamp of the first.
//!
//! The crate builds for any system, but only Linux has listeners and stamped sockets.

mod error;
mod handoff;
mod need;
mod options;
mod received;
mod stamp;
#[cfg_attr(all(target_os = "linux", not(quicstamp_portable)), path = "linux/mod.rs")]
#[cfg_attr(any(not(target_os = "linux"), quicstamp_portable), path = "portable.rs")]
mod system;
mod time;

pub use error::Error;
pub use handoff::{Bookmark, Handoff};
pub use need::Need;
pub use options::Options;
pub use received::Received;
pub use stamp::{Datagram, Lookups, Source, Stamp, StampSource};
pub use system::*;
pub use time::Monotonic;
