//! QUIC's variable-length integers (RFC 9000, section 16).

use bytes::BufMut;

use crate::Error;

pub(crate) const MAX: u64 = (1 << 62) - 1;

const TRUNCATED: Error = Error::encoding("the frame is cut short");

#[inline]
pub(crate) const fn len(value: u64) -> usize {
    match value {
        ..0x40 => 1,
        0x40..0x4000 => 2,
        0x4000..0x4000_0000 => 4,
        _ => 8,
    }
}

/// Writes `value`, or [`MAX`] if it is larger.
pub(crate) fn put(out: &mut impl BufMut, value: u64) {
    match len(value) {
        1 => out.put_u8(value as u8),
        2 => out.put_u16(0x4000 | value as u16),
        4 => out.put_u32(0x8000_0000 | value as u32),
        _ => out.put_u64((3 << 62) | value.min(MAX)),
    }
}

/// Writes a length, and `bytes`.
pub(crate) fn put_prefixed(out: &mut impl BufMut, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.put_slice(bytes);
}

/// The unread part of a peer's bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn varint(&mut self) -> Result<u64, Error> {
        let first = *self.0.first().ok_or(TRUNCATED)?;
        let rest = &self.take(1 << (first >> 6))?[1..];
        Ok(rest.iter().fold(u64::from(first & 0x3f), |value, &byte| (value << 8) | u64::from(byte)))
    }

    pub(crate) fn path_id(&mut self) -> Result<u32, Error> {
        self.varint()?.try_into().map_err(|_| Error::encoding("a path id exceeds 2^32-1"))
    }

    #[inline]
    pub(crate) fn take(&mut self, len: u64) -> Result<&'a [u8], Error> {
        let len = usize::try_from(len).map_err(|_| TRUNCATED)?;
        self.0.split_off(..len).ok_or(TRUNCATED)
    }

    /// Takes a length, and that many bytes.
    pub(crate) fn prefixed(&mut self) -> Result<&'a [u8], Error> {
        let len = self.varint()?;
        self.take(len)
    }

    /// Skips `count` integers. Each has a byte at least, so the input bounds the work.
    #[inline]
    pub(crate) fn skip(&mut self, count: u64) -> Result<(), Error> {
        (0..count).try_for_each(|_| self.varint().map(drop))
    }

    /// Skips a count, and that many network statistics. Returns the count.
    pub(crate) fn skip_statistics(&mut self) -> Result<u64, Error> {
        let count = self.varint()?;
        (0..count).try_for_each(|_| self.skip(1).and_then(|()| self.prefixed().map(drop)))?;
        Ok(count)
    }

    /// What has been read since this reader was `earlier`.
    #[inline]
    pub(crate) fn since(&self, earlier: Self) -> &'a [u8] {
        &earlier.0[..earlier.0.len() - self.0.len()]
    }
}
