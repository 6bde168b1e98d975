use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::time::{ClockId, clock_gettime};

/// A time on this process's `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Monotonic(u64);

impl Monotonic {
    /// Reads the clock.
    pub fn now() -> Self {
        Self(read_nanos(ClockId::Monotonic) as u64)
    }

    /// The time at which the clock shows `nanos`.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// What the clock shows at this time.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time since `earlier`, or zero.
    pub const fn saturating_duration_since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// [`Instant`] is the same clock, but hides its value. The conversion is off by a constant of some
/// tens of nanoseconds, so gaps are exact.
impl From<Monotonic> for Instant {
    fn from(time: Monotonic) -> Self {
        static ZERO: LazyLock<Instant> = LazyLock::new(|| {
            let attempt = || (Instant::now(), Monotonic::now(), Instant::now());
            let tighter = |a: (Instant, _, Instant), b: (Instant, _, Instant)| {
                if a.2 - a.0 < b.2 - b.0 { a } else { b }
            };
            let (before, time, after) = (0..8).fold(attempt(), |best, _| tighter(best, attempt()));
            before + (after - before) / 2 - Duration::from_nanos(time.0)
        });
        *ZERO + Duration::from_nanos(time.0)
    }
}

pub(crate) fn read_nanos(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

/// How many nanoseconds this process's monotonic clock is ahead of the kernel's, which XDP reads.
pub fn namespace_offset() -> io::Result<i64> {
    let own = match fs::read_link("/proc/self/ns/time") {
        Ok(own) => own,
        // The kernel has no time namespaces.
        Err(error) if error.kind() == io::ErrorKind::NotFound && fs::exists("/proc/self/ns")? => {
            return Ok(0);
        }
        Err(error) => return Err(error),
    };
    // The file below describes the namespace of future children.
    if own != fs::read_link("/proc/self/ns/time_for_children")? {
        return Err(io::Error::other("the process has unshared it; register before that"));
    }
    let offsets = fs::read_to_string("/proc/self/timens_offsets")?;
    let parse = |line: &str| {
        let mut fields = line.strip_prefix("monotonic")?.split_whitespace().map(str::parse::<i64>);
        fields.next()?.ok()?.checked_mul(1_000_000_000)?.checked_add(fields.next()?.ok()?)
    };
    offsets.lines().find_map(parse).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
