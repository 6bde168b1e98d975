use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, PoisonError};

use quicstamp_common::quic::Fingerprint;
use quicstamp_common::ring::{Block, Cursor, Record, Ring};

use crate::{Datagram, Stamp};

/// 16,384 stamps.
const BLOCKS: usize = 64;

/// Marks a datagram that had no stamp, so that a later copy of it cannot lend it one.
const UNSTAMPED: Record = Record::new(0, 0);

/// Carries stamps from where a stack reads datagrams to where it decrypts packets.
///
/// Packet numbers are encrypted, and by the time a stack knows one it has often forgotten the
/// datagram. But a 1-RTT packet ends its datagram, so the two have the same last bytes.
///
/// It keeps the last 16,384 datagrams, and never allocates after [`Default`]. Reading what was
/// [put](Self::put) takes no lock.
pub struct Handoff {
    blocks: Box<[Block]>,
    key: u64,
    /// A connection that is alone finds each stamp by its bookmark, so the index waits until needed.
    indexed: Cursor,
    writing: Mutex<()>,
}

/// Where in a [`Handoff`] one connection has got to. For the bindings alone, and free to change.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Bookmark(Cursor);

impl Default for Handoff {
    fn default() -> Self {
        // SAFETY: all zeros is an empty block.
        let blocks = unsafe { Box::new_zeroed_slice(BLOCKS).assume_init() };
        let key = RandomState::new().hash_one(());
        Self { blocks, key, indexed: Cursor::default(), writing: Mutex::default() }
    }
}

impl Handoff {
    /// Notes the stamp of `datagram`, or that it has none. Of two copies, the first counts.
    pub fn put(&self, datagram: &[u8], stamp: Option<Stamp>) {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        if let (Some(ring), Some(fingerprint)) = (self.ring(), Fingerprint::of(datagram)) {
            ring.index(&self.indexed);
            ring.push(fingerprint, stamp.map_or(UNSTAMPED, Stamp::to_record));
            ring.index(&self.indexed);
        }
    }

    /// The same for one read, and faster. A datagram that comes a dozen times may lose its stamp.
    #[doc(hidden)]
    pub fn put_all(&self, datagrams: &[Datagram<'_>], stamps: &[Option<Stamp>]) {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        for (datagram, stamp) in datagrams.iter().zip(stamps) {
            if let (Some(ring), Some(fingerprint)) =
                (self.ring(), Fingerprint::of(datagram.payload))
            {
                ring.append(fingerprint, stamp.map_or(UNSTAMPED, Stamp::to_record));
            }
        }
    }

    /// The stamp of the datagram that ended with the still encrypted `packet`.
    pub fn get(&self, packet: &[u8]) -> Option<Stamp> {
        self.find(packet)?
    }

    /// What was [put](Self::put) for that datagram, if it was put at all.
    pub fn find(&self, packet: &[u8]) -> Option<Option<Stamp>> {
        self.find_from(&Bookmark::default(), packet)
    }

    /// The same, and faster, for a connection that decrypts its packets in the order read.
    #[doc(hidden)]
    #[inline]
    pub fn find_from(&self, bookmark: &Bookmark, packet: &[u8]) -> Option<Option<Stamp>> {
        let (fingerprint, index) = (Fingerprint::of(packet)?, || self.index());
        let record = self.ring()?.find_first(fingerprint, &bookmark.0, &self.indexed, index)?;
        Some((record != UNSTAMPED).then(|| Stamp::from_record(record)))
    }

    /// The bookmark of a connection none of whose packets has been read yet.
    #[doc(hidden)]
    pub fn end(&self) -> Bookmark {
        Bookmark(self.ring().map(|ring| ring.end()).unwrap_or_default())
    }

    fn index(&self) {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        self.ring().inspect(|ring| ring.index(&self.indexed));
    }

    #[inline]
    fn ring(&self) -> Option<Ring<'_, [Block]>> {
        Ring::spanning(&self.blocks, self.key)
    }
}

impl fmt::Debug for Handoff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handoff").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Monotonic, Source};

    #[test]
    fn a_packet_gets_the_first_stamp_of_its_datagram() {
        let handoff = Handoff::default();
        let stamp = |nanos, source| Some(Stamp::new(Monotonic::from_nanos(nanos), source));
        for source in [Source::Hardware, Source::Xdp, Source::Socket, Source::Application] {
            let datagram = format!("handshake, 1-rtt {source}").into_bytes();
            handoff.put(&datagram, stamp(5, source));
            handoff.put(&datagram, stamp(6, source));
            assert_eq!(handoff.get(&datagram[11..]), stamp(5, source));
            assert_eq!(handoff.get(&datagram[..9]), None);
        }
        handoff.put(b"in a merged buffer", None);
        handoff.put(b"in a merged buffer", stamp(7, Source::Socket));
        assert_eq!(handoff.get(b"in a merged buffer"), None);
    }

    #[test]
    fn the_last_reads_are_found_in_any_order_however_long_nobody_has_searched() {
        let handoff = Handoff::default();
        let stamp = |number| Some(Stamp::new(Monotonic::from_nanos(number), Source::Socket));
        let read = |number: u64, time| {
            let payload = number.to_be_bytes();
            handoff.put_all(&[Datagram::new(&payload, ([0; 4], 0).into())], &[stamp(time)]);
        };
        let mut last = 0_u64;
        for count in [1, 100, 40_000, 16_000, 3] {
            (last + 1..=last + count).for_each(|number| read(number, number));
            last += count;
            handoff.put(&last.to_be_bytes(), stamp(last + 1));
            for number in (1..=last).rev() {
                let expected = (last - number < 16_384).then(|| stamp(number));
                assert_eq!(handoff.find(&number.to_be_bytes()), expected, "{number} of {last}");
            }
        }
    }

    #[test]
    fn another_connection_does_not_lead_a_bookmark_to_a_replay() {
        let (handoff, [ours, theirs]) = (Handoff::default(), <[Bookmark; 2]>::default());
        let read = [b"our first", b"their one", b"our later", b"their two", b"our later"];
        let stamp = |nanos| Some(Stamp::new(Monotonic::from_nanos(nanos), Source::Socket));
        let datagrams = read.map(|payload| Datagram::new(payload, ([0; 4], 0).into()));
        handoff.put_all(&datagrams, &[1, 2, 3, 4, 5].map(stamp));
        for (bookmark, index) in [(&ours, 0), (&theirs, 1), (&theirs, 3), (&ours, 2)] {
            assert_eq!(handoff.find_from(bookmark, read[index]), Some(stamp(index as u64 + 1)));
        }
    }
}
