//! The Receive Timestamps section of an ACK.

use std::iter;
use std::time::Duration;

use crate::style::Style;
use crate::varint::Reader;
use crate::{Error, Exponent};

/// When a peer says that a packet arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timestamp {
    /// The packet.
    pub packet_number: u64,
    /// The time since the peer's basis.
    pub time: Duration,
}

impl Timestamp {
    /// For [`Timestamps::write`].
    pub const fn new(packet_number: u64, time: Duration) -> Self {
        Self { packet_number, time }
    }
}

/// A Receive Timestamps section whose structure and packet numbers are valid.
#[derive(Clone, Copy, Debug)]
pub struct Timestamps<'a> {
    style: Style,
    largest_acked: u64,
    /// The ranges, behind their count.
    ranges: &'a [u8],
    count: u64,
    /// The first delta, which no other may exceed.
    newest_ticks: u64,
}

impl<'a> Timestamps<'a> {
    pub(crate) fn parse(
        style: Style,
        largest_acked: u64,
        reader: &mut Reader<'a>,
    ) -> Result<Self, Error> {
        const NEGATIVE_PACKET: Error = Error::encoding("a timestamp range reaches below packet 0");
        const NEGATIVE_TIME: Error = Error::encoding("a timestamp lies before the basis");

        if style == Style::Mvfst {
            reader.skip(2)?;
        }
        let range_count = reader.varint()?;
        let start = *reader;
        let (mut count, mut newest_ticks, mut ticks) = (0, 0, 0);
        let mut anchor = Some(largest_acked);
        for _ in 0..range_count {
            let gap = reader.varint()?;
            let largest =
                anchor.and_then(|anchor| anchor.checked_sub(gap)).ok_or(NEGATIVE_PACKET)?;
            let len = reader.varint()? + style.bias();
            let smallest = (largest + 1).checked_sub(len).ok_or(NEGATIVE_PACKET)?;
            anchor = style.anchor(largest_acked, smallest);
            for _ in 0..len {
                let delta = reader.varint()?;
                if count == 0 {
                    (newest_ticks, ticks) = (delta, delta);
                } else {
                    ticks = ticks.checked_sub(delta).ok_or(NEGATIVE_TIME)?;
                }
                count += 1;
            }
        }
        Ok(Self { style, largest_acked, ranges: reader.since(start), count, newest_ticks })
    }

    /// How many timestamps all ranges hold together.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// How many of them the first range holds.
    pub(crate) fn first_range_len(&self) -> u64 {
        let mut reader = Reader(self.ranges);
        reader.skip(1).and_then(|()| reader.varint()).map_or(0, |len| len + self.style.bias())
    }

    /// The exponent that holds unless another was announced: 3 in mvfst's frames, and else 0.
    pub fn usual_exponent(&self) -> Exponent {
        if self.style == Style::Mvfst { Exponent::MVFST } else { Exponent::default() }
    }

    /// The timestamps in wire order, which is newest first.
    ///
    /// `exponent` is the one that the frame's receiver announced, or in mvfst's frames mvfst's own.
    pub fn decode(
        &self,
        exponent: Exponent,
    ) -> Result<impl Iterator<Item = Timestamp> + Clone + use<'a>, Error> {
        if exponent.time(self.newest_ticks).is_none() {
            return Err(Error::encoding("a timestamp delta exceeds 2^62-1 microseconds"));
        }
        let Self { style, largest_acked, .. } = *self;
        let mut reader = Reader(self.ranges);
        let (mut packet_number, mut left_in_range, mut previous) = (0, 0, None);
        let mut anchor = Some(largest_acked);
        // `parse` has shown that nothing here goes below zero.
        Ok(iter::from_fn(move || {
            while left_in_range == 0 {
                packet_number = anchor? - reader.varint().ok()? + 1;
                left_in_range = reader.varint().ok()? + style.bias();
                anchor = style.anchor(largest_acked, packet_number - left_in_range);
            }
            left_in_range -= 1;
            packet_number -= 1;
            let delta = reader.varint().ok()?;
            let ticks = *previous.insert(previous.map_or(delta, |newer: u64| newer - delta));
            Some(Timestamp { packet_number, time: exponent.time(ticks)? })
        }))
    }
}
