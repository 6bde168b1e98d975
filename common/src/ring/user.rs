//! What only user space does with rings: it finds stamps, and writes rings of its own.

use super::chain::{END, MAX_CHAIN, Search};
use super::{Blocks, Owner, Place, Record, Ring, Rings, WAYS};
use crate::hash::mix;
use crate::quic::{Connection, Fingerprint};
use crate::word::{Word32, acquire};

/// Covers the datagrams of a handshake, which no cursor takes.
const MAX_STEPS: u32 = 8;

/// Where a reader has last found a stamp. Stamps are looked up in the order of arrival, so the next
/// one is nearly always in the next slot. A cursor that is wrong costs time and nothing else.
#[derive(Debug, Default)]
pub struct Cursor {
    pub(super) position: Word32,
    /// The tag of the connection whose last stamp was in this ring, and had no copy at its home.
    settled: Word32,
    /// One if a connection has had a stamp in this ring without holding it.
    was_shared: Word32,
}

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
        let cursor = |way| cursors.get((place.group * WAYS + way) as usize);
        let find = |way| self.ring(group, place.group, way).find(fingerprint, cursor(way)?);
        let holds = |&way: &u32| Owner(group.owner(way).load()).tag() == place.tag;
        let mut others = (1..WAYS).map(|step| (place.home + step) % WAYS).filter(holds);
        if holds(&place.home) {
            return find(place.home).or_else(|| others.filter_map(find).min());
        }

        // The connection may have shared its home before it found an idle ring. If none of what it
        // has read was there, then neither is what follows that in order.
        let (home, held) = (cursor(place.home)?, others.next());
        if let Some(way) = held
            && home.was_shared.load() == 0
            && cursor(way)?.settled.load() == place.tag
            && let Some(record) =
                self.ring(group, place.group, way).find_next(fingerprint, cursor(way)?)
        {
            return Some(record);
        }
        let (at_home, away) = (find(place.home), held.and_then(find));
        match (at_home, held) {
            (Some(_), _) => home.was_shared.store(1),
            (None, Some(way)) if away.is_some() => cursor(way)?.settled.store(place.tag),
            (None, _) => {}
        }
        others.filter_map(find).chain(away).chain(at_home).min()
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
        cursor.position.store(position);
        Some(record)
    }

    /// Adds a stamp that only a cursor finds, until the ring is [indexed](Self::index). That spares
    /// the cache miss on its bucket.
    ///
    /// Only one thread at a time may write to the ring, and readers must use [`Self::find_first`].
    #[inline]
    pub fn append(&self, fingerprint: Fingerprint, record: Record) {
        let position = self.head.load().wrapping_add(1).max(END + 1);
        if let Some(slot) = self.slot(position) {
            self.fill(slot, [position, END], fingerprint, record);
            self.head.store(position);
        }
    }

    /// Puts all that was appended behind `indexed` into the chains, and moves that on. This writes.
    pub fn index(&self, indexed: &Cursor) {
        let head = self.head.load();
        for age in (0..head.wrapping_sub(indexed.position.load()).min(self.depth)).rev() {
            self.chain(head.wrapping_sub(age));
        }
        indexed.position.publish(head);
    }

    fn chain(&self, position: u32) -> Option<()> {
        let slot = self.slot(position).filter(|_| position != END)?;
        let fingerprint = slot.check.load() ^ mix(slot.record.load() ^ self.key);
        let bucket = self.bucket(Fingerprint::of(&fingerprint.to_le_bytes())?)?;
        // A stamp that was pushed is there already.
        if bucket.load() != position {
            slot.link.store((u64::from(position) << 32) | u64::from(bucket.load()));
            bucket.publish(position);
        }
        Some(())
    }

    /// Like [`find`](Self::find), in a ring that may hold a fingerprint more than once. If it needs
    /// the chains and they end at `indexed`, it calls `index` first.
    ///
    /// The cursor must be that of a reader who takes its datagrams in the order written. Then no
    /// copy that it has yet to take lies behind the cursor.
    #[inline]
    pub fn find_first(
        &self,
        fingerprint: Fingerprint,
        cursor: &Cursor,
        indexed: &Cursor,
        index: impl FnOnce(),
    ) -> Option<Record> {
        self.find_next(fingerprint, cursor).or_else(|| {
            self.find_ahead(fingerprint, cursor).or_else(|| {
                if indexed.position.load() != self.head.load() {
                    index();
                }
                acquire();
                self.find_oldest(fingerprint, cursor)
            })
        })
    }

    /// A cursor for a reader who will take nothing that has been written so far.
    pub fn end(&self) -> Cursor {
        let cursor = Cursor::default();
        cursor.position.store(self.head.load());
        cursor
    }

    /// Steps over a few datagrams that are not the reader's.
    fn find_ahead(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
        for step in 1..=MAX_STEPS {
            let position = cursor.position.load().wrapping_add(step);
            let slot = self.slot(position)?;
            let record = Record(slot.record.load());
            // A slot that was lapped may have held the first copy.
            if (slot.link.load() >> 32) as u32 != position {
                break;
            }
            if slot.check.load() == self.check(fingerprint, record) {
                cursor.position.store(position);
                return Some(record);
            }
        }
        None
    }

    fn find_oldest(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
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
                    cursor.position.store(position);
                    return Some(record);
                }
                Search::Full => break,
            }
        }
        None
    }

    /// This reads no bucket, so those stay in the writer's cache.
    #[inline(always)]
    fn find_next(&self, fingerprint: Fingerprint, cursor: &Cursor) -> Option<Record> {
        let position = cursor.position.load().wrapping_add(1);
        let slot = self.slot(position)?;
        let record = Record(slot.record.load());
        // The position keeps a cursor that has been lapped from meeting a later copy.
        let is_next = (slot.link.load() >> 32) as u32 == position
            && slot.check.load() == self.check(fingerprint, record);
        is_next.then(|| cursor.position.store(position)).and(Some(record))
    }

    #[inline(always)]
    fn newest(&self, fingerprint: Fingerprint) -> Option<u32> {
        let newest = self.bucket(fingerprint)?.load();
        acquire();
        Some(newest)
    }
}
