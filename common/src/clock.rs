//! Turns the NIC's time into kernel time, packet by packet.
//!
//! The daemon measures the NIC's clock and publishes a [`Mapping`]. Between two measurements
//! somebody may step that clock. So the program also compares each mapped time with the kernel's
//! own: the difference is the packet's *lag* from the wire to XDP. A lag unlike those that the
//! daemon has confirmed means kernel time for that packet. A step that goes unnoticed is thus
//! smaller than the jitter that kernel time would have had.

use crate::hash::mix;
use crate::ring::Record;

/// The number of the helper call that stands for `bpf_xdp_metadata_rx_timestamp`. There is no such
/// helper, and the daemon rewrites the call.
pub const PLACEHOLDER_HELPER: i32 = 0x5153_5431;

/// What that call returns in a program without hardware time. The kfunc returns nothing positive.
pub const NO_HARDWARE: i32 = 1;

/// The most nanoseconds that a packet is believed to take from the wire to XDP.
pub const MAX_LAG: u64 = 2_000_000;

/// A mapping reaches this many nanoseconds either way, which keeps its product within 64 bits.
const MAX_SPAN: u64 = 1 << 31;

/// A straight line from the NIC's clock to `CLOCK_MONOTONIC`, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Line {
    /// A time on the NIC's clock.
    pub nic: u64,
    /// The kernel's time at that moment.
    pub kernel: u64,
    /// How much faster the kernel's clock runs, in parts of 2^32.
    pub rate: i32,
}

impl Line {
    /// The kernel's time when the NIC's clock showed `nic`, if that is within two seconds.
    #[inline(always)]
    pub const fn at(&self, nic: u64) -> Option<u64> {
        let span = nic.wrapping_sub(self.nic) as i64;
        if span.unsigned_abs() >= MAX_SPAN {
            return None;
        }
        Some(self.kernel.wrapping_add_signed(span + ((span * self.rate as i64) >> 32)))
    }
}

/// The least and the most of some lags. It is empty if `least` is above `most`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Lags {
    /// In nanoseconds.
    pub least: u64,
    /// In nanoseconds.
    pub most: u64,
}

impl Lags {
    /// No lag at all.
    pub const EMPTY: Self = Self { least: u64::MAX, most: 0 };
}

/// What the daemon publishes for one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The line, as last measured.
    pub line: Line,
    /// The kernel time from which the line is too old to use, as it is when the daemon has died.
    pub expiry: u64,
    /// The lags that are believed.
    pub usual: Lags,
    /// What kernel time is set back by, so that it lines up with hardware time and a change of
    /// source does not look like delay. It is the least lag seen of late.
    pub floor: u64,
}

/// A [`Mapping`] as it is stored.
pub type MappingWords = [u64; 8];

impl Mapping {
    /// A mapping that gives every packet kernel time.
    #[inline(always)]
    pub const fn suspended(floor: u64) -> Self {
        Self { line: Line { nic: 0, kernel: 0, rate: 0 }, expiry: 0, usual: Lags::EMPTY, floor }
    }

    /// The stored form. An update of a BPF array is not atomic, so it ends in a check word.
    #[inline(always)]
    pub const fn to_words(&self) -> MappingWords {
        let Self { line: Line { nic, kernel, rate }, expiry, usual: Lags { least, most }, floor } =
            *self;
        let check =
            mix(mix(mix(nic) ^ kernel) ^ rate as u64) ^ mix(mix(mix(expiry) ^ least) ^ most);
        [floor, nic, kernel, rate as u64, expiry, least, most, check]
    }

    /// Reads the stored form. One that was caught in mid-update counts as suspended.
    #[inline(always)]
    pub const fn from_words(words: MappingWords) -> Self {
        let [floor, nic, kernel, rate, expiry, least, most, check] = words;
        let mapping = Self {
            line: Line { nic, kernel, rate: rate as i32 },
            expiry,
            usual: Lags { least, most },
            floor,
        };
        if mapping.to_words()[7] == check { mapping } else { Self::suspended(floor) }
    }

    /// The lag of a packet that the NIC stamped `nic`, and that XDP saw at `now`.
    #[inline(always)]
    pub fn lag(&self, nic: u64, now: u64) -> Option<u64> {
        // Drivers report zero for a packet that they have no stamp for.
        if nic == 0 || now >= self.expiry {
            return None;
        }
        now.checked_sub(self.line.at(nic)?).filter(|&lag| lag <= MAX_LAG)
    }

    /// The stamp of a packet that XDP saw at `now`.
    #[inline(always)]
    pub fn stamp(&self, lag: Option<u64>, now: u64) -> Record {
        match lag {
            Some(lag) if self.usual.least <= lag && lag <= self.usual.most => {
                Record::new(now - lag, Record::HARDWARE)
            }
            _ => Record::new(now.saturating_sub(self.floor), Record::KERNEL),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NIC: u64 = 1 << 60;
    const MAPPING: Mapping = Mapping {
        // The NIC's clock is 1/1024 slow.
        line: Line { nic: NIC, kernel: 5_000_000, rate: 1 << 22 },
        expiry: 9_000_000,
        usual: Lags { least: 2000, most: 30_000 },
        floor: 4000,
    };

    fn stamp(nic: u64, now: u64) -> (u64, u8) {
        let record = MAPPING.stamp(MAPPING.lag(nic, now), now);
        (record.nanos(), record.code())
    }

    #[test]
    fn hardware_time_follows_the_line() {
        assert_eq!(stamp(NIC + 1_024_000, 6_030_000), (6_025_000, Record::HARDWARE));
        assert_eq!(stamp(NIC - 1_024_000, 3_990_000), (3_975_000, Record::HARDWARE));
    }

    #[test]
    fn anything_doubtful_gets_kernel_time_less_the_floor() {
        let stepped = [30_000, 9000, 1 << 40].map(|step| [NIC + step, NIC - 3 * step]);
        for nic in stepped.into_iter().flatten().chain([0]) {
            assert_eq!(stamp(nic, 5_010_000), (5_006_000, Record::KERNEL), "{nic}");
        }
        assert_eq!(stamp(NIC + 4_096_000, 9_110_000), (9_106_000, Record::KERNEL), "expired");
    }

    #[test]
    fn a_torn_mapping_is_not_used() {
        assert_eq!(Mapping::from_words(MAPPING.to_words()), MAPPING);
        for index in 1..8 {
            let mut words = MAPPING.to_words();
            words[index] += 1;
            assert_eq!(Mapping::from_words(words), Mapping::suspended(4000));
        }
    }
}
