//! Timestamp Ranges, for a stack that writes and reads its own ACK frames.

use std::ffi::c_int;
use std::time::Duration;

use quicstamp_proto::frame::{self, Timestamps};
use quicstamp_proto::{AckFormat, Exponent};

use crate::boundary::{Failure, array, array_mut, export, sized};
use crate::{QUICSTAMP_ERROR_ARGUMENT, QUICSTAMP_ERROR_ENCODING, QUICSTAMP_ERROR_SPACE};

/// draft-ietf-quic-receive-ts-02, and its in-place revision. The section begins with its range count.
pub const QUICSTAMP_FORMAT_RECEIVE_TS: u32 = 1;
/// Revision 04 of that draft.
pub const QUICSTAMP_FORMAT_RECEIVE_TS_04: u32 = 2;
/// mvfst's frames 0xb0 and 0xb1. The section begins with the latest packet's number and time.
pub const QUICSTAMP_FORMAT_MVFST: u32 = 3;

/// What the timestamp section of one ACK frame depends on.
#[repr(C)]
pub struct Ranges {
    /// sizeof(quicstamp_ranges)
    pub size: usize,
    /// A QUICSTAMP_FORMAT_ value.
    pub format: u32,
    /// As negotiated, from 0 to 20. A tick is 2^exponent microseconds.
    pub exponent: u32,
    /// The frame's Largest Acknowledged.
    pub largest_acked: u64,
    /// What times count from. To encode, take one time before the connection's first packet. To
    /// decode, 0 will do: the peer's is unknown, so only differences have a meaning.
    pub basis: u64,
}

/// When a packet arrived.
#[repr(C)]
pub struct Timestamp {
    /// The packet.
    pub packet_number: u64,
    /// The time.
    pub time: u64,
}

impl Ranges {
    fn terms(&self) -> Result<(AckFormat, Exponent), Failure> {
        let format = match self.format {
            QUICSTAMP_FORMAT_RECEIVE_TS => AckFormat::ReceiveTs,
            QUICSTAMP_FORMAT_RECEIVE_TS_04 => AckFormat::ReceiveTs04,
            QUICSTAMP_FORMAT_MVFST => AckFormat::Mvfst,
            _ => return Err(Failure::argument(c"the format is unknown")),
        };
        if self.largest_acked >> 62 != 0 {
            return Err(Failure::argument(c"Largest Acknowledged is above 2^62-1"));
        }
        let exponent = Exponent::new(self.exponent.into());
        Ok((format, exponent.map_err(|error| Failure::because(QUICSTAMP_ERROR_ARGUMENT, error))?))
    }
}

/// Writes a section with the newest of `timestamps` that fit in `out`, and at most 2,048. They may be
/// in any order; pass no more than the peer allows. Returns its length, and sets `*written` to how
/// many it holds.
///
/// Left out are times at or before the basis, packets above Largest Acknowledged, and in mvfst's
/// format those that arrived out of order.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_encode_ranges(
    ranges: *const Ranges,
    timestamps: *const Timestamp,
    count: usize,
    out: *mut u8,
    capacity: usize,
    written: *mut usize,
) -> c_int {
    export(|| {
        // SAFETY: the header asks for valid pointers.
        let (ranges, timestamps, out, written) = unsafe {
            (
                sized(ranges)?,
                array(timestamps, count)?,
                array_mut(out, capacity)?,
                array_mut(written, 1)?,
            )
        };
        let (format, exponent) = ranges.terms()?;
        let stamps = timestamps.iter().filter(|stamp| stamp.time > ranges.basis).map(|stamp| {
            frame::Timestamp::new(
                stamp.packet_number,
                Duration::from_nanos(stamp.time - ranges.basis),
            )
        });
        let (len, count) =
            Timestamps::write(format, ranges.largest_acked, exponent, stamps, out)
                .ok_or(Failure::new(QUICSTAMP_ERROR_SPACE, c"not even an empty section fits"))?;
        written[0] = count;
        Ok(len as c_int)
    })
}

/// Reads the section at the start of `bytes` into `timestamps`, newest first. Returns its length, and
/// sets `*count`. If that is above `capacity`, this fails with QUICSTAMP_ERROR_SPACE.
///
/// A time above 2^64-1 nanoseconds is left out.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_decode_ranges(
    ranges: *const Ranges,
    bytes: *const u8,
    len: usize,
    timestamps: *mut Timestamp,
    capacity: usize,
    count: *mut usize,
) -> c_int {
    export(|| {
        // SAFETY: the header asks for valid pointers.
        let (ranges, bytes, out, count) = unsafe {
            (
                sized(ranges)?,
                array(bytes, len)?,
                array_mut(timestamps, capacity)?,
                array_mut(count, 1)?,
            )
        };
        let (format, exponent) = ranges.terms()?;
        let malformed = |error| Failure::because(QUICSTAMP_ERROR_ENCODING, error);
        let (section, len) =
            Timestamps::read(format, ranges.largest_acked, bytes).map_err(malformed)?;
        let stamps = section.decode(exponent).map_err(malformed)?.filter_map(|stamp| {
            let time = u64::try_from(stamp.time.as_nanos() + u128::from(ranges.basis)).ok()?;
            Some(Timestamp { packet_number: stamp.packet_number, time })
        });
        count[0] = stamps.clone().count();
        let too_many =
            Failure::new(QUICSTAMP_ERROR_SPACE, c"the section has more timestamps than fit");
        let out = out.get_mut(..count[0]).ok_or(too_many)?;
        out.iter_mut().zip(stamps).for_each(|(out, stamp)| *out = stamp);
        Ok(len as c_int)
    })
}
