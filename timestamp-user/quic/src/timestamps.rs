//! The application's view of a connection's timestamps.

use std::sync::Arc;

use quicstamp_client::Source;
use quicstamp_proto::{AckFormat, Stats};

use crate::hook::Hook;
use crate::{Feed, Traced, reach};

/// What a binding needs from its stack's connection.
pub(crate) trait Connection {
    fn hook(&self) -> Option<Arc<Hook>>;
    fn max_datagram_size(&self) -> Option<usize>;
}

/// Receive timestamps on a stack's own connection type.
///
/// On a connection that was not made through a binding, the methods about the extension return
/// `None`.
#[expect(private_bounds, reason = "only this crate's bindings implement the trait")]
pub trait Timestamps: Connection {
    /// Starts a feed of the packets sent from now on, which keeps the newest `capacity` samples.
    ///
    /// A packet has no sample if it was lost, if the peer had no stamp for it, or if the ACK with
    /// its stamp was lost. The one-way delay format yields one sample for each ACK, and a peer
    /// without the extension none at all.
    fn feed(&self, capacity: usize) -> Option<Feed> {
        Some(self.hook()?.state().feed(None, capacity))
    }

    /// Like [`feed`](Self::feed), for one path of a multipath connection.
    fn path_feed(&self, path: u32, capacity: usize) -> Option<Feed> {
        Some(self.hook()?.state().feed(Some(path), capacity))
    }

    /// Starts a feed of every packet from now on, in both directions. It costs a second walk through
    /// each packet, so it is for looking into a connection.
    fn trace(&self, capacity: usize) -> Option<Feed<Traced>> {
        Some(self.hook()?.state().trace(capacity))
    }

    /// The format that the handshake has agreed on. With `None`, this end's ACKs are plain.
    fn ack_format(&self) -> Option<AckFormat> {
        self.hook()?.state().extension.ack_format()
    }

    /// The extension's counts so far, over all paths.
    fn timestamp_stats(&self) -> Option<Stats> {
        Some(self.hook()?.state().extension.stats())
    }

    /// The counts of one path, unless it is unknown or long abandoned.
    fn path_timestamp_stats(&self, path: u32) -> Option<Stats> {
        self.hook()?.state().extension.path_stats(path)
    }

    /// Where this end's stamps have come from.
    fn stamp_sources(&self) -> Option<Sources> {
        Some(self.hook()?.state().sources)
    }

    /// The largest QUIC DATAGRAM that fits beside the largest [`Reserve`](crate::Reserve).
    ///
    /// Unlike `max_datagram_size()`, it shrinks only with the path's MTU. It is the only safe
    /// size during 0-RTT, even with a constant reserve.
    fn safe_datagram_size(&self) -> Option<usize> {
        reach::with_max_reserve(|| self.max_datagram_size())
    }
}

/// The packets that a connection has received, by the [`Source`] of their stamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sources {
    /// Stamped by the NIC.
    pub hardware: u64,
    /// Stamped by the XDP program, with kernel time.
    pub xdp: u64,
    /// With a socket timestamp.
    pub socket: u64,
    /// Stamped by a source of the application's.
    pub application: u64,
    /// Without a stamp.
    pub none: u64,
}

impl Sources {
    pub(crate) fn count(&mut self, source: Option<Source>) {
        *match source {
            Some(Source::Hardware) => &mut self.hardware,
            Some(Source::Xdp) => &mut self.xdp,
            Some(Source::Socket) => &mut self.socket,
            Some(_) => &mut self.application,
            None => &mut self.none,
        } += 1;
    }
}
