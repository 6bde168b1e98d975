//! Names a QUIC datagram and its connection by bytes that are not encrypted.

use core::num::NonZeroU64;

use crate::hash::mix;
use crate::packet::{Bytes, Endpoint};

/// The length of the longest connection ID in QUIC version 1.
pub const MAX_ID_LEN: u8 = 20;

/// A datagram's last 8 bytes. In QUIC these are AEAD tag, and so as good as random.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(NonZeroU64);

impl Fingerprint {
    /// The fingerprint of the `len` bytes at `start`.
    ///
    /// A datagram that ends in zeros has none: that is padding behind the last packet, and many
    /// datagrams end the same way.
    #[inline(always)]
    pub fn read<B: Bytes + ?Sized>(bytes: &B, start: usize, len: usize) -> Option<Self> {
        let tail = bytes.read(start + len.checked_sub(8)?)?;
        NonZeroU64::new(u64::from_le_bytes(tail)).map(Self)
    }

    /// The fingerprint of `datagram`, or of the packet that ends it.
    #[inline]
    pub fn of(datagram: &[u8]) -> Option<Self> {
        Self::read(datagram, 0, datagram.len())
    }

    #[inline(always)]
    pub(crate) const fn get(self) -> u64 {
        self.0.get()
    }
}

/// A keyed hash of what tells a listener's connections apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection(pub(crate) u64);

impl Connection {
    /// The connection of a listener whose IDs are empty.
    #[inline(always)]
    pub const fn from_peer(key: u64, peer: &Endpoint) -> Self {
        Self(mix(mix(mix(key ^ peer.ip[0]) ^ peer.ip[1]) ^ peer.port as u64))
    }

    /// The connection of the datagram of `len` bytes at `start`, by its Destination Connection ID.
    ///
    /// Coalesced packets share their ID, so the first packet speaks for all. The fixed bit is not
    /// tested, because peers grease it (RFC 9287).
    #[inline(always)]
    pub fn from_id<B: Bytes + ?Sized>(
        key: u64,
        short_id_len: u8,
        bytes: &B,
        start: usize,
        len: usize,
    ) -> Option<Self> {
        const LONG_HEADER: u8 = 0x80;

        let [first, _, _, _, _, long_id_len, _, _] = bytes.read(start)?;
        let (offset, id_len) = match first & LONG_HEADER {
            0 => (1, short_id_len),
            _ => (6, long_id_len),
        };
        // Other versions allow longer IDs. A prefix chooses a ring just as well.
        let id_len = usize::from(id_len.min(MAX_ID_LEN));
        // With the fingerprint behind the ID, reading whole words stays inside the datagram.
        if len < offset + id_len + 8 {
            return None;
        }

        let mut hash = key;
        for done in [0, 8, 16] {
            if done >= id_len {
                break;
            }
            let word = u64::from_le_bytes(bytes.read(start + offset + done)?);
            let excess = (done + 8).saturating_sub(id_len);
            hash = mix(hash ^ (word << (8 * excess)));
        }
        Some(Self(hash))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connection(id_len: usize, datagram: &[u8]) -> Option<Connection> {
        Connection::from_id(7, id_len as u8, datagram, 0, datagram.len())
    }

    #[test]
    fn every_id_byte_counts_and_no_other() {
        for id_len in 1..=20 {
            let plain = [0x40; 40];
            for index in 0..plain.len() {
                let mut changed = plain;
                changed[index] ^= 0x41;
                let differs = connection(id_len, &changed) != connection(id_len, &plain);
                assert_eq!(differs, (1..=id_len).contains(&index), "{id_len} {index}");
            }
        }
    }

    #[test]
    fn long_and_short_headers_agree() {
        let long = [&[0xe0, 0, 0, 0, 1, 5], &b"hello"[..], &[1; 8]].concat();
        let short = [&[0x00], &b"hello"[..], &[2; 8]].concat();
        assert_eq!(connection(5, &long).unwrap(), connection(5, &short).unwrap());
        assert_eq!(connection(5, &short[..short.len() - 1]), None);
    }

    #[test]
    fn padding_is_no_fingerprint() {
        assert_eq!(Fingerprint::of(&[1, 0, 0, 0, 0, 0, 0, 0, 0]), None);
        assert_eq!(Fingerprint::of(&[1; 7]), None);
        assert!(Fingerprint::of(&[1; 8]).is_some());
    }
}
