//! Grows frames into a packet's reserve, in place.
//!
//! The reserve starts as a gap ahead of all frames, and moves along to each frame that grows. What
//! is left becomes PADDING there. It cannot go to the end, since the last frame may have no length.

use std::ops::Range;

use crate::ack::Fields;
use crate::frame::PADDING;
use crate::varint;

/// The new form of the plain ACK that is next to be read.
pub(crate) struct Extended<'a> {
    pub(crate) ty: u64,
    pub(crate) fields: Fields,
    pub(crate) time_stamp: Option<u64>,
    pub(crate) features: Option<u64>,
    pub(crate) section: &'a [u8],
}

pub(crate) struct Rewriter<'a> {
    payload: &'a mut [u8],
    gap: Range<usize>,
    /// The start of the next frame. Those between the gap and here stay as they are.
    next: usize,
}

impl<'a> Rewriter<'a> {
    /// `payload` ends in `reserve` free bytes.
    pub(crate) fn new(payload: &'a mut [u8], reserve: usize) -> Self {
        if reserve > 0 {
            payload.copy_within(..payload.len() - reserve, reserve);
        }
        Self { payload, gap: 0..reserve, next: reserve }
    }

    #[inline]
    pub(crate) fn unread(&self) -> &[u8] {
        &self.payload[self.next..]
    }

    /// What is left of the reserve.
    #[inline]
    pub(crate) fn spare(&self) -> usize {
        self.gap.len()
    }

    #[inline]
    pub(crate) fn keep(&mut self, len: usize) {
        self.next += len;
    }

    /// The frame must grow by no more than is [`spare`](Self::spare).
    pub(crate) fn extend(&mut self, ack: &Extended<'_>) {
        let (start, Fields { head, tail, ecn }) = (self.next, &ack.fields);
        self.copy(self.gap.end..start);
        self.put_integer(ack.ty);
        self.copy(start + head.start..start + head.end);
        if let Some(ticks) = ack.time_stamp {
            self.put_integer(ticks);
        }
        self.copy(start + tail.start..start + tail.end);
        if let Some(features) = ack.features {
            self.put_integer(features);
        }
        self.copy(start + ecn.start..start + ecn.end);
        self.put(ack.section);
        self.next = start + ecn.end;
        self.gap.end = self.next;
    }

    pub(crate) fn finish(self) {
        self.payload[self.gap].fill(PADDING);
    }

    fn copy(&mut self, from: Range<usize>) {
        self.payload.copy_within(from.clone(), self.gap.start);
        self.gap.start += from.len();
    }

    /// Fills the start of the gap.
    pub(crate) fn put(&mut self, bytes: &[u8]) {
        self.payload[self.gap.start..][..bytes.len()].copy_from_slice(bytes);
        self.gap.start += bytes.len();
    }

    pub(crate) fn put_integer(&mut self, value: u64) {
        varint::put(&mut &mut self.payload[self.gap.start..], value);
        self.gap.start += varint::len(value);
    }
}
