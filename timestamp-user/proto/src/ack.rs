//! ACK frames, plain and extended.

use std::iter;
use std::ops::{Range, RangeInclusive};

use crate::Error;
use crate::codepoint::{feature, frame};
use crate::style::Style;
use crate::timestamps::Timestamps;
use crate::varint::Reader;

/// What a frame type says about an ACK's fields.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AckType {
    pub(crate) code: u64,
    pub(crate) name: &'static str,
    /// The code of the same ACK without an addition.
    pub(crate) plain: u64,
    pub(crate) addition: Option<Addition>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Addition {
    /// One integer behind Largest Acknowledged.
    TimeStamp,
    /// A Receive Timestamps section at the end.
    Ranges(Style),
    /// An integer ahead of the ECN counts, which says whether they follow, and a section of mvfst's.
    Features,
}

impl AckType {
    pub(crate) const PLAIN: &[Self] = &[
        Self::plain(frame::ACK, "ACK"),
        Self::plain(frame::ACK_ECN, "ACK"),
        Self::plain(frame::PATH_ACK, "PATH_ACK"),
        Self::plain(frame::PATH_ACK_ECN, "PATH_ACK"),
    ];

    const fn plain(code: u64, name: &'static str) -> Self {
        Self { code, name, plain: code, addition: None }
    }

    pub(crate) const fn has_path(self) -> bool {
        matches!(self.plain, frame::PATH_ACK | frame::PATH_ACK_ECN)
    }

    pub(crate) const fn has_ecn(self) -> bool {
        matches!(self.plain, frame::ACK_ECN | frame::PATH_ACK_ECN)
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
    /// The Path Identifier of a multipath frame. Any other acknowledges path 0.
    pub path: Option<u32>,
    /// Largest Acknowledged.
    pub largest: u64,
    /// The one-way delay format's Time Stamp as on the wire, before `ack_delay_exponent` is applied.
    pub time_stamp: Option<u64>,
    /// ACK Delay as on the wire, before `ack_delay_exponent` is applied.
    pub delay: u64,
    /// The ECN counts.
    pub ecn: Option<EcnCounts>,
    /// The Receive Timestamps section.
    pub timestamps: Option<Timestamps<'a>>,
    pub(crate) ty: AckType,
    pub(crate) fields: Fields,
    /// First ACK Range, then each gap and length.
    ranges: &'a [u8],
}

/// Where the fields of the plain ACK lie in the frame. An addition may follow each part.
#[derive(Clone, Debug)]
pub(crate) struct Fields {
    /// From behind the type to Largest Acknowledged.
    pub(crate) head: Range<usize>,
    /// From ACK Delay to the last range.
    pub(crate) tail: Range<usize>,
    /// The ECN counts, or nothing where they would be.
    pub(crate) ecn: Range<usize>,
}

impl<'a> Ack<'a> {
    /// Reads on behind the type of `frame`.
    pub(crate) fn parse(
        mut ty: AckType,
        frame: &[u8],
        reader: &mut Reader<'a>,
    ) -> Result<Self, Error> {
        const NEGATIVE: Error = Error::encoding("an ACK range reaches below packet 0");

        let offset = |reader: &Reader<'_>| frame.len() - reader.0.len();
        let head_start = offset(reader);
        let path = ty.has_path().then(|| reader.path_id()).transpose()?;
        let largest = reader.varint()?;
        let head = head_start..offset(reader);
        let has_time_stamp = ty.addition == Some(Addition::TimeStamp);
        let time_stamp = has_time_stamp.then(|| reader.varint()).transpose()?;

        let tail_start = offset(reader);
        let delay = reader.varint()?;
        let range_count = reader.varint()?;

        let ranges_start = *reader;
        let mut smallest = largest.checked_sub(reader.varint()?).ok_or(NEGATIVE)?;
        for _ in 0..range_count {
            let descent = reader.varint()? + 2 + reader.varint()?;
            smallest = smallest.checked_sub(descent).ok_or(NEGATIVE)?;
        }
        let ranges = reader.since(ranges_start);

        let tail = tail_start..offset(reader);
        let style = match ty.addition {
            Some(Addition::Ranges(style)) => Some(style),
            Some(Addition::Features) => {
                let features = reader.varint()?;
                if features & !feature::ALL != 0 {
                    return Err(Error::encoding("an ACK has an unknown feature"));
                }
                ty.plain = if features & feature::ECN != 0 { frame::ACK_ECN } else { frame::ACK };
                (features & feature::TIMESTAMPS != 0).then_some(Style::Mvfst)
            }
            _ => None,
        };

        let (ecn_start, mut ecn) = (offset(reader), None);
        if ty.has_ecn() {
            let (ect0, ect1, ce) = (reader.varint()?, reader.varint()?, reader.varint()?);
            ecn = Some(EcnCounts { ect0, ect1, ce });
        }
        let fields = Fields { head, tail, ecn: ecn_start..offset(reader) };
        let timestamps =
            style.map(|style| Timestamps::parse(style, largest, reader)).transpose()?;
        Ok(Self { path, largest, time_stamp, delay, ecn, timestamps, ty, fields, ranges })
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
