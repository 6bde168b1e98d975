//! The application's view of a connection's timestamps.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use quicstamp_estimate::Times;
use quicstamp_proto::{AckFormat, Rate, Stats};

use crate::connection::hook::Hook;
use crate::connection::scope;
use crate::{Feed, LowLatencyState, Obstacle, Sources, Traced};

/// What a binding needs from its stack's connection.
pub(crate) trait Connection {
    fn hook(&self) -> Option<Arc<Hook>>;
    fn max_datagram_size(&self) -> Option<usize>;
    fn low_latency(&self) -> Option<LowLatencyState>;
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
    /// its stamp was lost. `OneWayDelay` and `TimeStamp` yield one sample for each ACK, and a peer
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

    /// The rate of payload that an encoder should produce now, over all paths in use.
    ///
    /// Only the [low-latency controller](crate::LowLatencyConfig) has one. On a connection that is no
    /// binding's, this is the rate of its first path.
    fn target_rate(&self) -> Option<Rate> {
        match self.hook() {
            Some(hook) => Some(hook.state().paths.as_ref()?.target_rate(Instant::now())),
            None => Some(self.low_latency()?.target_rate()),
        }
    }

    /// Starts a feed that holds the newest [`target_rate`](Self::target_rate): the present one, and
    /// then each that differs by 2%. With another controller it stays empty.
    fn target_rates(&self) -> Option<Feed<Rate>> {
        let hook = self.hook()?;
        hook.announces_rate.store(true, Relaxed);
        Some(hook.state().target_rates())
    }

    /// What the low-latency controller goes by, if this connection has one.
    fn controller_times(&self) -> Option<Times> {
        match self.hook() {
            Some(hook) => hook.state().paths.as_ref()?.times(),
            None => Some(self.low_latency()?.times()),
        }
    }

    /// The format that the handshake has agreed on. With `None`, this end's ACKs are plain.
    fn ack_format(&self) -> Option<AckFormat> {
        self.hook()?.state().extension.ack_format()
    }

    /// The format in which the peer sends time, or `None` for a peer without the extension.
    ///
    /// A peer may give stamps and announce nothing. It has a format from its first stamp on.
    fn peer_ack_format(&self) -> Option<AckFormat> {
        self.hook()?.state().extension.peer_ack_format()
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
    ///
    /// Packets count only while something needs their stamps: a peer that asks, a feed, a trace or
    /// a controller of the binding's.
    fn stamp_sources(&self) -> Option<Sources> {
        Some(self.hook()?.state().sources)
    }

    /// Why this end can give its peer no stamps, if it cannot. A foreign socket shows with the first
    /// packet after the handshake.
    fn stamp_obstacle(&self) -> Option<Obstacle> {
        self.hook().map_or(Some(Obstacle::ForeignConfig), |hook| hook.state().obstacle)
    }

    /// The largest QUIC DATAGRAM that fits beside the largest [`Reserve`](crate::Reserve).
    ///
    /// On an endpoint with the binding's runtime, use `max_datagram_size()`. On any other that size
    /// moves with the reserve, and this one shrinks only with the path's MTU.
    fn safe_datagram_size(&self) -> Option<usize> {
        scope::with_largest_reserve(|| self.max_datagram_size())
    }
}
