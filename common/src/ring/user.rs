//! What only user space does with rings: it finds stamps, and writes rings of its own.

use super::chain::{END, MAX_CHAIN, Search};
use super::{Blocks, Owner, Place, Record, Ring, Rings, WAYS};
use crate::quic::{Connection, Fingerprint};
use crate::word::{Word32, acquire};

/// Where a reader has last found a stamp. Stamps are looked up in the order of arrival, so the next
/// one is nearly always in the next slot. A cursor that is wrong costs time and nothing else.
#[derive(Debug, Default)]
pub struct Cursor(pub(super) Word32);

impl<B: Blocks + ?Sized> Rings<'_, B> {
    /// The first stamp of the datagram with `fingerprint`, if a ring of `connection` holds one.
    /// There is one of the `cursors` for each ring.
    #[inline(always)]
    pub fn find(
        &self,
        connection: Connection,
        fingerprint: Fingerprint,
        cursors: &[Cursor],
    ) -> Option<Record> {
        let place = Place::new(connection, self.geometry);
        let group = self.blocks.block(self.geometry.first_block(place.group, 0))?;
        let find = |way| {
            let cursor = cursors.get((place.group * WAYS + way) as usize)?;
            self.ring(group, place.group, way).find(fingerprint, cursor)
        };
        let holds = |&way: &u32| Owner(group.owner(way).load()).tag() == place.tag;
        let at_home = find(place.home);
        if at_home.is_some() && holds(&place.home) {
            return at_home;
        }
        // The connection may have shared its home before it found an idle ring.
        let others = (1..WAYS).map(|step| (place.home + step) % WAYS).filter(holds);
        others.filter_map(find).chain(at_home).min()
    }
}

impl<B: Blocks + ?Sized> Ring<'_, B> {
    /// The stamp of the datagram with `fingerprint`.
    #[inline(always)]
    pub fn find(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
        self.find_next(fingerprint, cursor).or_else(|| self.find_in_chain(fingerprint, cursor))
    }

    #[inline(never)]
    fn find_in_chain(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
        let newest = self.newest(fingerprint)?;
        // The ring's head is on the writer's hottest cache line. The chain's head bounds it too.
        let Search::Found(record, position) = self.search(newest, newest, fingerprint) else {
            return None;
        };
        cursor.0.store(position);
        Some(record)
    }

    /// Adds a stamp with no search and no barrier, so that the cache misses of several overlap.
    ///
    /// Only one thread at a time may write to the ring, and readers must use [`Self::find_first`].
    #[inline]
    pub fn append(&self, fingerprint: Fingerprint, record: Record) {
        let position = self.head.load().wrapping_add(1).max(END + 1);
        if let (Some(bucket), Some(slot)) = (self.bucket(fingerprint), self.slot(position)) {
            self.fill(slot, [position, bucket.load()], fingerprint, record);
            self.head.store(position);
            bucket.publish(position);
        }
    }

    /// Like [`find`](Self::find), in a ring that may hold a fingerprint more than once.
    ///
    /// The cursor must be that of a reader who takes its datagrams in the order written. Then no
    /// copy that it has yet to take lies behind the cursor.
    #[inline]
    pub fn find_first(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
        self.find_next(fingerprint, cursor).or_else(|| {
            let newest = self.newest(fingerprint)?;
            let (mut from, mut first) = (newest, None);
            for _ in 0..MAX_CHAIN {
                match self.search(from, newest, fingerprint) {
                    Search::Found(record, position) => {
                        first = Some((record, position));
                        from = self.slot(position)?.link.load() as u32;
                    }
                    Search::Absent => {
                        let (record, position) = first?;
                        cursor.0.store(position);
                        return Some(record);
                    }
                    Search::Full => break,
                }
            }
            None
        })
    }

    /// This reads no bucket, so those stay in the writer's cache.
    #[inline(always)]
    fn find_next(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
        let position = cursor.0.load().wrapping_add(1);
        let slot = self.slot(position)?;
        let record = Record(slot.record.load());
        // The position keeps a cursor that has been lapped from meeting a later copy.
        let is_next = (slot.link.load() >> 32) as u32 == position
            && slot.check.load() == self.check(fingerprint, record);
        is_next.then(|| cursor.0.store(position)).and(Some(record))
    }

    #[inline(always)]
    fn newest(&self, fingerprint: Fingerprint) -> Option<u32> {
        let newest = self.bucket(fingerprint)?.load();
        acquire();
        Some(newest)
    }
}
