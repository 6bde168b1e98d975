//! Turns the NIC's time into kernel time, packet by packet.
//!
//! The daemon measures the NIC's clock and publishes a [`Mapping`]. A packet's *lag* is how long it
//! then seems to have taken from the wire to the program. A long one comes from a late interrupt,
//! and that packet needs the NIC's time most. But a step back of the clock since the last
//! measurement looks the same, and only order tells them apart: through a stall, the times of one
//! queue keep rising.
//!
//! So a time is believed if it lies between the last one of its queue and now. Any other casts
//! *doubt* on the mapping, as does a program that sets the clock. All packets then get kernel time
//! until the daemon has measured again.

use crate::hash::mix;
use crate::ring::Record;

/// The number of the helper call that stands for `bpf_xdp_metadata_rx_timestamp`, and on the
/// tracepoint for a constant. There is no such helper, and the daemon rewrites the call.
pub const PLACEHOLDER_HELPER: i32 = 0x5153_5431;

/// What that call returns in a program without hardware time. The kfunc returns nothing positive.
pub const NO_HARDWARE: i32 = 1;

/// The longest stall, in nanoseconds, through which a packet keeps the NIC's time.
pub const MAX_LAG: u64 = 125_000_000;

/// By so many nanoseconds a time may be out of order, since the mapping has an error of its own.
pub const SLACK: u64 = 10_000;

/// For so many nanoseconds a measurement counts. It is not renewed when the daemon has died.
const LIFETIME: u64 = 250_000_000;

/// The receive queues whose order is followed. Further ones share their places.
pub const QUEUES: usize = 1024;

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

/// What the daemon publishes for one interface. Times are the kernel's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The line, as last measured.
    pub line: Line,
    /// The first measurement on that line. Before it, the clock may have been elsewhere.
    pub since: u64,
    /// The last measurement.
    pub measured: u64,
    /// What kernel time is set back by, so that it lines up with hardware time and a change of
    /// source does not look like delay. It is the least lag seen of late.
    pub floor: u64,
}

/// A [`Mapping`] as it is stored.
pub type MappingWords = [u64; 7];

/// What the program remembers from packet to packet, in kernel time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Past {
    /// The last hardware time of this packet's queue.
    pub newest: u64,
    /// Only a measurement after this vouches for the mapping.
    pub doubted: u64,
}

/// Whose time a packet gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The NIC's, which is this on the kernel's clock.
    Hardware(u64),
    /// The kernel's.
    Kernel,
    /// The kernel's, and the clock may have stepped.
    Doubt,
}

impl Mapping {
    /// A mapping that gives every packet kernel time.
    #[inline(always)]
    pub const fn suspended(floor: u64) -> Self {
        Self { line: Line { nic: 0, kernel: 0, rate: 0 }, since: 0, measured: 0, floor }
    }

    /// The stored form. An update of a BPF array is not atomic, so it ends in a check word.
    #[inline(always)]
    pub const fn to_words(&self) -> MappingWords {
        let Self { line: Line { nic, kernel, rate }, since, measured, floor } = *self;
        let check = mix(mix(mix(nic) ^ kernel) ^ rate as u64) ^ mix(mix(since) ^ measured);
        [floor, nic, kernel, rate as u64, since, measured, check]
    }

    /// Reads the stored form. One that was caught in mid-update counts as suspended.
    #[inline(always)]
    pub const fn from_words(words: MappingWords) -> Self {
        let [floor, nic, kernel, rate, since, measured, check] = words;
        let line = Line { nic, kernel, rate: rate as i32 };
        let mapping = Self { line, since, measured, floor };
        if mapping.to_words()[6] == check { mapping } else { Self::suspended(floor) }
    }

    /// Judges a packet that the NIC stamped `nic`, and that the program saw at `now`.
    #[inline(always)]
    pub fn judge(&self, nic: u64, now: u64, past: Past) -> Verdict {
        // Drivers report zero for a packet that they have no stamp for.
        if nic == 0 || past.doubted >= self.measured || now >= self.measured + LIFETIME {
            return Verdict::Kernel;
        }
        let earliest = past.newest.max(self.since).max(now.saturating_sub(MAX_LAG));
        match self.line.at(nic) {
            Some(time) if time <= now + SLACK && time + SLACK >= earliest => {
                Verdict::Hardware(time.min(now))
            }
            _ => Verdict::Doubt,
        }
    }

    /// The stamp of a packet that the program saw at `now`.
    #[inline(always)]
    pub const fn stamp(&self, verdict: Verdict, now: u64) -> Record {
        match verdict {
            Verdict::Hardware(time) => Record::new(time, Record::HARDWARE),
            _ => Record::new(now.saturating_sub(self.floor), Record::KERNEL),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Doubt, Hardware, Kernel};
    use super::*;

    const MS: u64 = 1_000_000;
    const NIC: u64 = 1 << 60;
    const MEASURED: u64 = 5000 * MS;
    const MAPPING: Mapping = Mapping {
        line: Line { nic: NIC, kernel: MEASURED, rate: 0 },
        since: 1000 * MS,
        measured: MEASURED,
        floor: 4000,
    };

    /// For a packet whose time maps to `time`.
    fn judge(time: u64, now: u64, newest: u64) -> Verdict {
        MAPPING.judge(NIC + time - MEASURED, now, Past { newest, doubted: 0 })
    }

    #[test]
    fn the_line_runs_both_ways() {
        // The NIC's clock is 1/1024 slow.
        let line = Line { rate: 1 << 22, ..MAPPING.line };
        assert_eq!(line.at(NIC + 1_024_000), Some(MEASURED + 1_025_000));
        assert_eq!(line.at(NIC - 1_024_000), Some(MEASURED - 1_025_000));
        assert_eq!(line.at(NIC + 3000 * MS), None);
    }

    #[test]
    fn a_time_in_order_is_believed_after_any_stall_up_to_the_limit() {
        let now = MEASURED + 20 * MS;
        for time in [0, 200_000, 5 * MS, 100 * MS, MAX_LAG].map(|lag| now - lag) {
            assert_eq!([judge(time, now, time), judge(time, now, 0)], [Hardware(time); 2]);
        }
        assert_eq!(judge(now + SLACK, now, 0), Hardware(now), "no stamp lies in the future");
    }

    #[test]
    fn any_other_casts_doubt() {
        let now = MEASURED + 20 * MS;
        assert_eq!(judge(now + SLACK + 1, now, 0), Doubt);
        assert_eq!(judge(now - MS, now, now - MS + SLACK + 1), Doubt);
        assert_eq!(judge(now - MAX_LAG - SLACK - 1, now, 0), Doubt);
        assert_eq!(judge(now + (1 << 40), now, 0), Doubt);
        let young = Mapping { since: MEASURED, ..MAPPING };
        assert_eq!(young.judge(NIC - MS, now, Past::default()), Doubt);
    }

    #[test]
    fn doubt_lasts_until_the_next_measurement() {
        let judge = |doubted| MAPPING.judge(NIC, MEASURED + MS, Past { newest: 0, doubted });
        assert_eq!([judge(MEASURED), judge(MEASURED - 1)], [Kernel, Hardware(MEASURED)]);
    }

    #[test]
    fn without_a_time_or_a_fresh_line_it_is_kernel_time_less_the_floor() {
        let late = MEASURED + LIFETIME;
        assert_eq!(MAPPING.judge(0, MEASURED, Past::default()), Kernel);
        assert_eq!(judge(late, late, 0), Kernel);
        assert_eq!(Mapping::suspended(0).judge(NIC, MS, Past::default()), Kernel);
        for verdict in [Kernel, Doubt] {
            assert_eq!(MAPPING.stamp(verdict, late), Record::new(late - 4000, Record::KERNEL));
        }
    }

    #[test]
    fn a_torn_mapping_is_not_used() {
        assert_eq!(Mapping::from_words(MAPPING.to_words()), MAPPING);
        for index in 1..7 {
            let mut words = MAPPING.to_words();
            words[index] += 1;
            assert_eq!(Mapping::from_words(words), Mapping::suspended(4000));
        }
    }
}
