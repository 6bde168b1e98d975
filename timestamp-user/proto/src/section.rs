//! A Receive Timestamps section by itself, for a stack that writes its own ACKs.

use crate::arrivals::Arrivals;
use crate::style::Ranges;
use crate::timestamps::{Timestamp, Timestamps};
use crate::varint::{self, Reader};
use crate::{AckFormat, Error, Exponent};

impl<'a> Timestamps<'a> {
    /// Reads the section at the start of `bytes`, and returns it with its length. It belongs to an
    /// ACK in `format` with that Largest Acknowledged.
    pub fn read(
        format: AckFormat,
        largest_acked: u64,
        bytes: &'a [u8],
    ) -> Result<(Self, usize), Error> {
        let style = format.spec().style.ok_or(Error::encoding("this format has no ranges"))?;
        let mut reader = Reader(bytes);
        let section = Self::parse(style, largest_acked.min(varint::MAX), &mut reader)?;
        Ok((section, bytes.len() - reader.0.len()))
    }

    /// Writes such a section with the newest `stamps` that fit in `out`, and at most 2,048. Returns
    /// its length and how many it holds, unless the format has no ranges or not even an empty one fits.
    ///
    /// What the format cannot say is left out: a packet above `largest_acked`, a time above 2^62-1
    /// microseconds, and in mvfst's a packet that arrived out of order.
    pub fn write(
        format: AckFormat,
        largest_acked: u64,
        exponent: Exponent,
        stamps: impl IntoIterator<Item = Timestamp>,
        out: &mut [u8],
    ) -> Option<(usize, usize)> {
        let style = format.spec().style.filter(|_| largest_acked <= varint::MAX)?;
        let mut stamps = Vec::from_iter(stamps.into_iter().filter(|stamp| {
            stamp.packet_number <= largest_acked && stamp.time.as_micros() <= varint::MAX.into()
        }));
        stamps.sort_unstable_by_key(|stamp| (stamp.time, stamp.packet_number));
        let (mut arrivals, rules) =
            (Arrivals::default(), Ranges { style, limit: u64::MAX, exponent });
        stamps.iter().for_each(|stamp| arrivals.insert(stamp.packet_number, stamp.time, rules));
        arrivals.write(largest_acked, rules, out)
    }
}
