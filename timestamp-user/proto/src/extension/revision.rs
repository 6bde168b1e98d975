//! Tells the draft's two revisions apart, for a peer that has announced neither.
//!
//! They share their frame types, and revision 04 stores each range's count less one. So the wrong
//! reading ends the frame in the wrong place, and then seldom finds frames up to the packet's end.

use super::{Extension, Level};
use crate::AckFormat::{self, ReceiveTs, ReceiveTs04};
use crate::ack::AckType;
use crate::frame::Frame;

impl Extension {
    /// Whether the plaintext of a packet has two meanings, so that the stack must drop it unread, as
    /// if it were lost. Ask ahead of [`on_receive`](Self::on_receive), which takes it for revision 02.
    ///
    /// That can happen only to the first stamps of a peer that announces no format.
    #[inline]
    pub fn must_drop(&mut self, level: Level, payload: &[u8]) -> bool {
        self.terms.as_ref().is_some_and(|terms| terms.is_open)
            && level == Level::OneRtt
            && Frame::sole_data(payload).is_none()
            && !self.settle_revision(payload)
    }

    /// Takes a revision if only that fits `payload`. Returns whether its other frames are certain.
    #[inline(never)]
    fn settle_revision(&mut self, payload: &[u8]) -> bool {
        let Some(rest) = from_first_stamps(payload) else {
            return true;
        };
        let format = match [ReceiveTs, ReceiveTs04].map(|format| starts(rest, format)) {
            [Some(_), None] => ReceiveTs,
            [None, Some(_)] => ReceiveTs04,
            [older, newer] => return older == newer,
        };
        if let Some(terms) = &mut self.terms {
            (terms.format, terms.is_open) = (format, false);
        }
        true
    }
}

/// `payload` from its first frame of those types on.
fn from_first_stamps(mut payload: &[u8]) -> Option<&[u8]> {
    loop {
        let ty = AckType::find(Frame::type_of(payload).ok()?, None);
        if ty.is_some_and(|ty| ty.addition.is_some()) {
            return Some(payload);
        }
        payload = &payload[Frame::parse(payload).ok()??.bytes.len()..];
    }
}

/// Where the frames other than PADDING begin, if all of `payload` can be read in `format`.
fn starts(payload: &[u8], format: AckFormat) -> Option<Vec<usize>> {
    let (mut starts, mut end) = (Vec::new(), 0);
    for (offset, frame) in Frame::all(payload, Some(format)) {
        starts.extend((frame.ty != 0).then_some(offset));
        end = offset + frame.bytes.len();
    }
    (end == payload.len()).then_some(starts)
}
