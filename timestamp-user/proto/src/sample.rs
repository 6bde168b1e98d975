//! What the peer's timestamps tell about the packets that were sent.

use std::time::{Duration, Instant};

/// A packet that this endpoint sent, and when the peer received it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// The path that the packet took, which is 0 without multipath.
    pub path: u32,
    /// The packet's number on that path.
    pub packet_number: u64,
    /// The packet's size in bytes, with its header and its tag.
    pub size: usize,
    /// When the packet was handed to the kernel. Packets of one system call have the same time.
    pub sent: Instant,
    /// When the packet arrived, by the peer's clock and since its basis. The basis is unknown, but
    /// the same on all paths of a connection, so only differences between samples have a meaning.
    pub received: Duration,
    /// How long the peer says that it held the packet before it sent the ACK. In a format with one
    /// time for each ACK, `received + held` is that time.
    pub held: Duration,
    /// When the ACK with the timestamp arrived.
    pub acked: Instant,
}

impl Sample {
    /// A sample from another source, on path 0 and acknowledged at once.
    pub const fn new(
        packet_number: u64,
        size: usize,
        sent: Instant,
        received: Duration,
        acked: Instant,
    ) -> Self {
        Self { path: 0, packet_number, size, sent, received, held: Duration::ZERO, acked }
    }

    /// The round trip, without the time for which the peer held the packet.
    pub fn rtt(&self) -> Duration {
        let elapsed = self.acked.saturating_duration_since(self.sent);
        elapsed.checked_sub(self.held).unwrap_or(elapsed)
    }
}

/// Counts of a connection or a path. Packets that elicit no ACK are neither stamped nor counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Packets received while the peer wanted timestamps.
    pub packets_received: u64,
    /// Timestamps sent to the peer.
    pub timestamps_sent: u64,
    /// Packets sent while samples were being collected.
    pub packets_sent: u64,
    /// Timestamps received, repeats included.
    pub timestamps_received: u64,
    /// Samples refused because they could not be true.
    pub implausible: u64,
}

impl Stats {
    pub(crate) const fn plus(self, other: Self) -> Self {
        Self {
            packets_received: self.packets_received + other.packets_received,
            timestamps_sent: self.timestamps_sent + other.timestamps_sent,
            packets_sent: self.packets_sent + other.packets_sent,
            timestamps_received: self.timestamps_received + other.timestamps_received,
            implausible: self.implausible + other.implausible,
        }
    }
}
