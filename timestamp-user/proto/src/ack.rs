//! ACK frames, plain and extended.

use std::iter;
use std::ops::RangeInclusive;

use crate::Error;
use crate::codepoint::frame;
use crate::timestamps::Timestamps;
use crate::varint::Reader;

/// What a frame type says about an ACK's fields.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AckType {
    pub(crate) name: &'static str,
    /// The type of the same ACK without the extension.
    pub(crate) plain: u64,
    pub(crate) extended: bool,
}

impl AckType {
    pub(crate) const fn find(ty: u64) -> Option<Self> {
        let (name, plain) = match ty {
            frame::ACK | frame::ACK_ECN => ("ACK", ty),
            frame::ACK_RECEIVE_TIMESTAMPS => ("ACK_RECEIVE_TIMESTAMPS", frame::ACK),
            frame::ACK_RECEIVE_TIMESTAMPS_ECN => ("ACK_RECEIVE_TIMESTAMPS", frame::ACK_ECN),
            _ => return None,
        };
        Some(Self { name, plain, extended: plain != ty })
    }

    /// The type of the same ACK with the extension.
    pub(crate) const fn extended_type(self) -> u64 {
        match self.plain {
            frame::ACK => frame::ACK_RECEIVE_TIMESTAMPS,
            _ => frame::ACK_RECEIVE_TIMESTAMPS_ECN,
        }
    }
}

/// How many packets arrived with each ECN code point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EcnCounts {
    /// ECT(0)
    pub ect0: u64,
    /// ECT(1)
    pub ect1: u64,
    /// ECN-CE
    pub ce: u64,
}

/// The fields of an ACK frame.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Ack<'a> {
    /// Largest Acknowledged.
    pub largest: u64,
    /// ACK Delay as on the wire, before `ack_delay_exponent` is applied.
    pub delay: u64,
    /// The ECN counts.
    pub ecn: Option<EcnCounts>,
    /// The Receive Timestamps section.
    pub timestamps: Option<Timestamps<'a>>,
    pub(crate) ty: AckType,
    /// The fields of a plain ACK, behind the type.
    pub(crate) fields: &'a [u8],
    /// First ACK Range, then each gap and length.
    ranges: &'a [u8],
}

impl<'a> Ack<'a> {
    pub(crate) fn parse(ty: AckType, reader: &mut Reader<'a>) -> Result<Self, Error> {
        const NEGATIVE: Error = Error::encoding("an ACK range reaches below packet 0");

        let start = *reader;
        let largest = reader.varint()?;
        let delay = reader.varint()?;
        let range_count = reader.varint()?;

        let ranges_start = *reader;
        let mut smallest = largest.checked_sub(reader.varint()?).ok_or(NEGATIVE)?;
        for _ in 0..range_count {
            let descent = reader.varint()? + 2 + reader.varint()?;
            smallest = smallest.checked_sub(descent).ok_or(NEGATIVE)?;
        }
        let ranges = reader.since(ranges_start);

        let mut ecn = None;
        if ty.plain == frame::ACK_ECN {
            let (ect0, ect1, ce) = (reader.varint()?, reader.varint()?, reader.varint()?);
            ecn = Some(EcnCounts { ect0, ect1, ce });
        }
        let fields = reader.since(start);
        let timestamps = ty.extended.then(|| Timestamps::parse(largest, reader)).transpose()?;
        Ok(Self { largest, delay, ecn, timestamps, ty, fields, ranges })
    }

    /// The acknowledged packet numbers, largest range first.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u64>> + use<'a> {
        let mut reader = Reader(self.ranges);
        let mut largest = self.largest;
        // `parse` has shown that nothing here goes below zero.
        iter::from_fn(move || {
            let range = largest - reader.varint().ok()?..=largest;
            if let Ok(gap) = reader.varint() {
                largest = range.start() - gap - 2;
            }
            Some(range)
        })
    }

    pub(crate) fn covers(&self, packet_number: u64) -> bool {
        self.ranges().any(|range| range.contains(&packet_number))
    }
}
