//! A listener's rings: written by the XDP program on any CPU, read by the client without a lock.
//!
//! Rings come in groups of [`WAYS`]. A connection hashes to one group and claims an idle ring
//! there, or shares its *home* ring of that group when none is idle. A ring keeps its last
//! `depth` stamps in arrival order, so a reader's cursor finds nearly all of them. For the others,
//! hash chains over the fingerprints run through the slots, and bound a lookup at any depth.
//!
//! # Why no reader sees a torn stamp
//!
//! A slot holds `record` and `check = fingerprint ^ mix(record ^ key)`. Each is one aligned 64-bit
//! word, which x86-64 and arm64 load and store whole. A reader knows the fingerprint that it
//! wants, loads each word once, and accepts the pair only if the equation holds.
//!
//! Suppose the words come from two writes, because writers lapped the reader or each other. If
//! `check` was written for the wanted fingerprint, then `mix` being a bijection forces `record` to
//! equal the one written with it. If it was written for another, the equation holds with
//! probability 2^-64, as for any two fingerprints that collide. No step of this depends on the
//! order in which stores become visible, so it holds under any memory model.
//!
//! # Why a reader finds the first stamp
//!
//! A writer searches the chain for its fingerprint, fills a slot, and then makes the slot the
//! chain's head by compare-and-swap. That is a full barrier, so whoever loads the head and then
//! the slot sees the slot filled, or already reused. The swap fails if the chain grew in between,
//! and the writer searches again. So a chain holds a fingerprint once, and it is the first. All of
//! this precedes the lock of the socket's queue, which the reader takes to get the datagram.
//!
//! A cursor can also meet a slot that no chain holds. That was filled while no copy was in the
//! chain yet, so its copy came at the same moment as the first, on another CPU.
//!
//! `model.rs` checks both arguments with loom.

mod chain;
mod layout;
#[cfg(all(test, loom))]
mod model;
#[cfg(all(test, not(loom)))]
mod tests;
#[cfg(not(target_arch = "bpf"))]
mod user;

pub use chain::{Push, Ring};
pub use layout::{Block, Blocks, Geometry, Header, WAYS};
#[cfg(not(target_arch = "bpf"))]
pub use user::Cursor;

use crate::quic::Connection;

/// A time and its source in one word: nanoseconds of `CLOCK_MONOTONIC` above a two-bit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Record(u64);

impl Record {
    /// The code of a time that the XDP program read from the kernel's clock.
    pub const KERNEL: u8 = 0;
    /// The code of a time that the NIC took.
    pub const HARDWARE: u8 = 1;

    /// Packs a time with the low two bits of `code`.
    #[inline(always)]
    pub const fn new(nanos: u64, code: u8) -> Self {
        Self((nanos << 2) | (code & 3) as u64)
    }

    /// The time.
    #[inline(always)]
    pub const fn nanos(self) -> u64 {
        self.0 >> 2
    }

    /// The source's code.
    #[inline(always)]
    pub const fn code(self) -> u8 {
        (self.0 & 3) as u8
    }
}

/// The ring that a connection writes to.
pub struct Claim<'a, B: ?Sized> {
    /// The ring.
    pub ring: Ring<'a, B>,
    /// Whether another connection holds it.
    pub shared: bool,
}

/// All rings of one listener.
pub struct Rings<'a, B: ?Sized> {
    blocks: &'a B,
    geometry: Geometry,
    key: u64,
}

impl<'a, B: Blocks + ?Sized> Rings<'a, B> {
    /// Views `blocks` as the rings that `header` describes.
    #[inline(always)]
    pub const fn new(blocks: &'a B, header: &Header) -> Self {
        Self { blocks, geometry: header.geometry, key: header.key }
    }

    /// Finds the ring that `connection` holds, or claims one. `now` is in nanoseconds.
    #[inline(always)]
    pub fn claim(&self, connection: Connection, now: u64) -> Option<Claim<'a, B>> {
        let place = Place::new(connection, self.geometry);
        let group = self.blocks.block(self.geometry.first_block(place.group, 0))?;
        let owner = Owner::new(place.tag, now);
        let held = place.refresh(group, owner).or_else(|| place.take_idle(group, owner));
        Some(Claim {
            ring: self.ring(group, place.group, held.unwrap_or(place.home)),
            shared: held.is_none(),
        })
    }

    #[inline(always)]
    fn ring(&self, group: &'a Block, number: u32, way: u32) -> Ring<'a, B> {
        Ring {
            blocks: self.blocks,
            head: group.head(way),
            first_block: self.geometry.first_block(number, way),
            depth: self.geometry.depth(),
            key: self.key,
        }
    }
}

/// Where a connection's hash puts it.
struct Place {
    group: u32,
    home: u32,
    /// Marks the ring that the connection holds. Never zero.
    tag: u32,
}

impl Place {
    #[inline(always)]
    const fn new(Connection(hash): Connection, geometry: Geometry) -> Self {
        let groups = (geometry.rings() / WAYS) as u64;
        Self {
            group: (((hash >> 32) * groups) >> 32) as u32,
            home: hash as u32 % WAYS,
            tag: hash as u32 | 1,
        }
    }

    /// Finds the way that the connection holds, and keeps it from going idle.
    #[inline(always)]
    fn refresh(&self, group: &Block, owner: Owner) -> Option<u32> {
        for step in 0..WAYS {
            let way = (self.home + step) % WAYS;
            let seen = Owner(group.owner(way).load());
            if seen.tag() == self.tag {
                // Writing only when the tick changes leaves the cache line shared with readers.
                if seen != owner {
                    group.owner(way).replace(seen.0, owner.0);
                }
                return Some(way);
            }
        }
        None
    }

    #[inline(always)]
    fn take_idle(&self, group: &Block, owner: Owner) -> Option<u32> {
        for step in 0..WAYS {
            let way = (self.home + step) % WAYS;
            let seen = Owner(group.owner(way).load());
            if seen.is_idle(owner) && group.owner(way).replace(seen.0, owner.0) {
                return Some(way);
            }
        }
        None
    }
}

/// A connection's tag above the tick of its last packet. Zero is a ring that nobody has held.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Owner(u64);

impl Owner {
    /// A tick is 268 ms.
    const TICK_SHIFT: u32 = 28;
    /// About two seconds.
    const IDLE_TICKS: i32 = 8;

    #[inline(always)]
    const fn new(tag: u32, now: u64) -> Self {
        Self(((tag as u64) << 32) | (now >> Self::TICK_SHIFT) as u32 as u64)
    }

    #[inline(always)]
    const fn tag(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline(always)]
    const fn is_idle(self, claimant: Self) -> bool {
        // Signed, because another CPU may have read the clock a moment later.
        self.0 == 0 || (claimant.0 as u32).wrapping_sub(self.0 as u32) as i32 >= Self::IDLE_TICKS
    }
}
