//! Checks that the stack has left the reserve free, before the hook writes to it.

use quicstamp_proto::frame::Frame;

/// What a payload ends in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trailer {
    /// The reserve, as zeros.
    Free,
    /// Frames. The packet is whole as it is.
    Frames,
    /// Bytes that may be data or not, so the packet must not be delivered.
    Unknown,
}

impl Trailer {
    #[inline]
    pub(crate) fn of(payload: &[u8], reserve: usize) -> Self {
        if reserve == 0 { Self::Free } else { Self::examine(payload, reserve) }
    }

    fn examine(payload: &[u8], reserve: usize) -> Self {
        let end = payload.len().saturating_sub(reserve);
        let is_zero = end > 0 && payload[end..].iter().all(|&byte| byte == 0);
        let (mut start, mut has_crossed) = (0, false);
        while start < payload.len() {
            let frame = Frame::parse(&payload[start..]).ok().flatten();
            let Some(frame) = frame.filter(|frame| !frame.is_unbounded()) else {
                return if is_zero && !has_crossed { Self::Free } else { Self::Unknown };
            };
            start += frame.bytes.len();
            has_crossed |= start > end && frame.ty != 0;
        }
        if has_crossed || !is_zero { Self::Frames } else { Self::Free }
    }
}

#[cfg(test)]
mod tests {
    use super::Trailer::{self, Frames, Free, Unknown};

    #[test]
    fn only_zeros_behind_the_last_frame_are_a_reserve() {
        for (payload, expected) in [
            (&[0x01, 0, 0][..], Free),
            (&[0x01, 0, 0, 0], Free),
            (&[0x08, 0, 7, 0, 0], Free),
            (&[0x21, 9, 0, 0], Free),
            // A DATAGRAM and an ACK that end in zeros.
            (&[0x31, 2, 0, 0], Frames),
            (&[0x02, 5, 0, 0, 0], Frames),
            (&[0x01, 0x01, 0x01], Frames),
            (&[0x01], Frames),
            (&[0x08, 0, 7, 7, 0], Unknown),
            (&[0x01, 0x21, 0x21], Unknown),
        ] {
            assert_eq!(Trailer::of(payload, 2), expected, "{payload:?}");
        }
    }
}
