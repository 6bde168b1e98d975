use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// A time on this process's `CLOCK_MONOTONIC`. Outside Linux it is the clock of [`Instant`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Monotonic(u64);

impl Monotonic {
    /// Reads the clock.
    #[cfg(all(target_os = "linux", not(quicstamp_portable)))]
    pub fn now() -> Self {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
        Self(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }

    /// Reads the clock.
    #[cfg(any(not(target_os = "linux"), quicstamp_portable))]
    pub fn now() -> Self {
        /// A stamp may be older than the first reading.
        const LEAD: Duration = Duration::from_secs(10);
        static ZERO: LazyLock<Instant> =
            LazyLock::new(|| Instant::now().checked_sub(LEAD).unwrap_or_else(Instant::now));
        Self(ZERO.elapsed().as_nanos() as u64)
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
    #[inline]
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
