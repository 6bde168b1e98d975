//! The maps that lead a packet to its listener, and the counters.
//!
//! Only the daemon and the program that it embeds see these, so they carry no version.

use crate::packet::Endpoint;
use crate::quic::Connection;

/// How many listeners the program has room for.
pub const MAX_LISTENERS: usize = 4096;

/// How many pairs of local address and port can lead to a listener.
pub const MAX_ROUTES: usize = 65_536;

/// How many prefixes can hold the host's own addresses.
pub const MAX_PREFIXES: usize = 65_536;

/// The length of the port bitmap, which spares other UDP traffic the lookup of a route.
pub const PORT_WORDS: usize = 65_536 / 64;

/// The word of the port bitmap that holds `port`, and its bit there.
#[inline(always)]
pub const fn port_bit(port: u16) -> (u32, u64) {
    (port as u32 / 64, 1 << (port % 64))
}

/// The key of the map from a local address and port to a listener's number.
pub type Route = [u64; 3];

/// The route for datagrams sent to `local`.
#[inline(always)]
pub const fn route(local: &Endpoint) -> Route {
    [local.ip[0], local.ip[1], local.port as u64]
}

/// The route of a socket that takes `local`'s port on all of the host's addresses of its family.
/// It counts where there is no other, and only for an address in the map of local prefixes.
#[inline(always)]
pub const fn wildcard_route(local: &Endpoint) -> Route {
    [0, local.is_ipv4() as u64, (1 << 16) | local.port as u64]
}

/// Remembers where an address has led, in one word that no CPU can see half of.
///
/// A hash of the address chooses the word's place with its low bits, and the word holds the other
/// bits above the listener's number. The hash is keyed with the *epoch*, which the daemon draws anew
/// after each change of the routes. So nothing is remembered past one.
#[derive(Clone, Copy)]
pub struct Memo(u64);

impl Memo {
    const LOW_BITS: u64 = MAX_LISTENERS as u64 - 1;

    /// The memo for datagrams sent to `local`.
    #[inline(always)]
    pub const fn of(epoch: u64, local: &Endpoint) -> Self {
        Self(Connection::from_peer(epoch, local).0)
    }

    /// Its place among [`MAX_LISTENERS`] words.
    #[inline(always)]
    pub const fn place(self) -> u32 {
        (self.0 & Self::LOW_BITS) as u32
    }

    /// The word that says that the address leads to listener `number`.
    #[inline(always)]
    pub const fn word(self, number: u32) -> u64 {
        (self.0 & !Self::LOW_BITS) | number as u64
    }

    /// The listener's number, if `word` is about this address.
    #[inline(always)]
    pub const fn recall(self, word: u64) -> Option<u32> {
        let number = (word & Self::LOW_BITS) as u32;
        if self.word(number) == word { Some(number) } else { None }
    }
}

const _: () = assert!(MAX_LISTENERS.is_power_of_two());

/// The key of the map of local prefixes. Its first word keeps an IPv6 prefix from covering IPv4.
pub type Address = [u64; 3];

/// The bits of an [`Address`].
pub const ADDRESS_BITS: u32 = 192;

/// The address of `local`.
#[inline(always)]
pub const fn address(local: &Endpoint) -> Address {
    [local.is_ipv4() as u64, local.ip[0], local.ip[1]]
}

/// What the program counts, per interface and CPU.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    /// Stamped with kernel time.
    Kernel,
    /// Stamped with the NIC's time.
    Hardware,
    /// Stamped into a ring that another connection holds.
    SharedRing,
    /// Not stamped, because the ring already held the fingerprint.
    Duplicate,
    /// Not stamped, because the ring's index had no room.
    Crowded,
    /// Not stamped, because a header was cut short or contradicted itself.
    Unparseable,
    /// Not for any listener. This shows that the program gets packets at all.
    Other,
}

/// The counters of one interface on one CPU, indexed by [`Counter`].
pub type Counters = [u64; Counter::Other as usize + 1];
