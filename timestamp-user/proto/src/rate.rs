use std::fmt;
use std::time::Duration;

/// A bandwidth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    /// From bits per second.
    pub const fn from_bps(bits: u64) -> Self {
        Self(bits)
    }

    /// The rate at which `bytes` take `time`.
    pub fn of(bytes: u64, time: Duration) -> Self {
        Self(saturate(u128::from(bytes) * 8_000_000_000 / time.as_nanos().max(1)))
    }

    /// In bits per second.
    pub const fn bps(self) -> u64 {
        self.0
    }

    /// The bytes that pass in `time`.
    pub fn bytes_in(self, time: Duration) -> u64 {
        saturate(u128::from(self.0).saturating_mul(time.as_nanos()) / 8_000_000_000)
    }

    /// The time that `bytes` take.
    pub fn time_for(self, bytes: u64) -> Duration {
        Duration::from_nanos(saturate(
            u128::from(bytes) * 8_000_000_000 / u128::from(self.0.max(1)),
        ))
    }
}

fn saturate(value: u128) -> u64 {
    value.try_into().unwrap_or(u64::MAX)
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 as f64 {
            bits @ ..1e6 => write!(f, "{:.0} kbit/s", bits / 1e3),
            bits @ ..1e9 => write!(f, "{:.1} Mbit/s", bits / 1e6),
            bits => write!(f, "{:.2} Gbit/s", bits / 1e9),
        }
    }
}
