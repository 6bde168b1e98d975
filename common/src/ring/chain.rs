//! One ring, and the hash chains that index it.

use super::Record;
use super::layout::{BUCKETS_PER_BLOCK, BUCKETS_PER_SLOT, Block, Blocks, SLOTS_PER_BLOCK, Slot};
use crate::hash::mix;
use crate::quic::Fingerprint;
use crate::word::{Word32, acquire};

/// The most slots that a search reads. In a full ring, one chain in 10^12 would be longer.
pub(super) const MAX_CHAIN: u32 = 12;

/// How often a writer tries to extend a chain that other CPUs are extending too.
const ATTEMPTS: u32 = 2;

/// The position that ends a chain. Positions count up from one, and wrap.
pub(super) const END: u32 = 0;

/// The outcome of [`Ring::push`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Push {
    /// The ring now holds the stamp.
    Stored,
    /// The ring keeps the earlier stamp of the same fingerprint.
    Duplicate,
    /// The chain had no room. Growing it would have hidden an older stamp from readers.
    Crowded,
}

pub(super) enum Search {
    /// With its position.
    #[cfg_attr(target_arch = "bpf", expect(dead_code, reason = "the kernel only writes"))]
    Found(Record, u32),
    Absent,
    Full,
}

/// The last stamps of one connection, or of several that share.
pub struct Ring<'a, B: ?Sized> {
    pub(super) blocks: &'a B,
    pub(super) head: &'a Word32,
    pub(super) first_block: u32,
    pub(super) depth: u32,
    pub(super) key: u64,
}

impl<'a> Ring<'a, [Block]> {
    /// Views `blocks`, of which there must be a power of two, as a ring of its own.
    #[inline]
    pub fn spanning(blocks: &'a [Block], key: u64) -> Option<Self> {
        let depth = u32::try_from(blocks.len()).ok()?.checked_mul(SLOTS_PER_BLOCK)?;
        depth.is_power_of_two().then_some(Self {
            blocks,
            head: blocks.first()?.head(0),
            first_block: 0,
            depth,
            key,
        })
    }
}

impl<'a, B: Blocks + ?Sized> Ring<'a, B> {
    /// Adds a stamp in place of the oldest.
    #[inline(always)]
    pub fn push(&self, fingerprint: Fingerprint, record: Record) -> Push {
        let Some(bucket) = self.bucket(fingerprint) else {
            return Push::Crowded;
        };
        // The swap below waits for the slot's cache line, so that is asked for beside the bucket's.
        #[cfg(target_arch = "bpf")]
        self.slot(self.head.load().wrapping_add(1)).map(|slot| slot.check.load());
        for _ in 0..ATTEMPTS {
            let newest = bucket.load();
            acquire();
            let head = self.head.load();
            match self.search(newest, head, fingerprint) {
                Search::Found(..) => return Push::Duplicate,
                Search::Full => return Push::Crowded,
                Search::Absent => {}
            }
            let position = self.head.increment();
            let Some(slot) = self.slot(position).filter(|_| position != END) else {
                continue;
            };
            self.fill(slot, [position, newest], fingerprint, record);
            if bucket.replace(newest, position) {
                return Push::Stored;
            }
        }
        Push::Crowded
    }

    #[inline(always)]
    pub(super) fn fill(
        &self,
        slot: &Slot,
        [position, older]: [u32; 2],
        fingerprint: Fingerprint,
        record: Record,
    ) {
        slot.link.store((u64::from(position) << 32) | u64::from(older));
        slot.record.store(record.0);
        slot.check.store(self.check(fingerprint, record));
    }

    /// Follows a chain from `position` to where the ring, being at `head` or later, has lapped it.
    #[inline(always)]
    pub(super) fn search(&self, mut position: u32, head: u32, fingerprint: Fingerprint) -> Search {
        for _ in 0..MAX_CHAIN {
            if position == END || head.wrapping_sub(position) as i32 >= self.depth as i32 {
                return Search::Absent;
            }
            let Some(slot) = self.slot(position) else {
                return Search::Absent;
            };
            let link = slot.link.load();
            if (link >> 32) as u32 != position {
                return Search::Absent;
            }
            let record = Record(slot.record.load());
            if slot.check.load() == self.check(fingerprint, record) {
                return Search::Found(record, position);
            }
            position = link as u32;
        }
        Search::Full
    }

    #[inline(always)]
    pub(super) fn check(&self, fingerprint: Fingerprint, record: Record) -> u64 {
        fingerprint.get() ^ mix(record.0 ^ self.key)
    }

    #[inline(always)]
    pub(super) fn bucket(&self, fingerprint: Fingerprint) -> Option<&'a Word32> {
        let mask = self.depth.wrapping_mul(BUCKETS_PER_SLOT).wrapping_sub(1);
        let index = mix(fingerprint.get() ^ self.key) as u32 & mask;
        let block = self.blocks.block(self.first_block + index / BUCKETS_PER_BLOCK)?;
        Some(&block.buckets[(index % BUCKETS_PER_BLOCK) as usize])
    }

    #[inline(always)]
    pub(super) fn slot(&self, position: u32) -> Option<&'a Slot> {
        let index = position & self.depth.wrapping_sub(1);
        let block = self.blocks.block(self.first_block + index / SLOTS_PER_BLOCK)?;
        Some(&block.slots[(index % SLOTS_PER_BLOCK) as usize])
    }
}
