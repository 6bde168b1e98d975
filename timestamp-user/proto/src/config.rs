use std::time::Duration;

use crate::format::Formats;
use crate::path_data::{EnableBdp, Roles};
use crate::{AckFormat, varint};

/// What an endpoint asks of its peer, and how much room it gives its own stamps.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) formats: Formats,
    pub(crate) max_timestamps: u16,
    pub(crate) exponent: Exponent,
    pub(crate) reserve: Reserve,
    pub(crate) bdp: EnableBdp,
    pub(crate) roles: Roles,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            formats: Formats::of(AckFormat::USUAL),
            max_timestamps: 255,
            exponent: Exponent(0),
            reserve: Reserve::default(),
            bdp: EnableBdp::Off,
            roles: Roles::NONE,
        }
    }
}

impl Config {
    /// Offers this format alone. The one-way delay format takes none of the other settings.
    pub fn ack_format(&mut self, format: AckFormat) -> &mut Self {
        self.formats = Formats::of(&[format]);
        self
    }

    /// Offers these formats, in any order. A connection takes the best that its peer offers too.
    ///
    /// The default is [`AckFormat::USUAL`].
    pub fn ack_formats(&mut self, formats: &[AckFormat]) -> Result<&mut Self, ConfigError> {
        if formats.is_empty() {
            return Err(ConfigError::NoFormat);
        }
        if formats.contains(&AckFormat::InPlace) && formats.contains(&AckFormat::Mvfst) {
            return Err(ConfigError::InPlaceWithMvfst);
        }
        self.formats = Formats::of(formats);
        Ok(self)
    }

    /// The most timestamps that the peer may put in one ACK. Zero asks for none.
    ///
    /// The default is 255. A busy receiver acknowledges 50 packets and more at once.
    pub fn max_timestamps(&mut self, count: u16) -> &mut Self {
        self.max_timestamps = count;
        self
    }

    /// The precision that the peer is to report in. The default is a microsecond.
    pub fn exponent(&mut self, exponent: Exponent) -> &mut Self {
        self.exponent = exponent;
        self
    }

    /// The room that packets keep free for this endpoint's stamps.
    pub fn reserve(&mut self, reserve: Reserve) -> &mut Self {
        self.reserve = reserve;
        self
    }

    /// Turns BDP frames on.
    pub fn enable_bdp(&mut self, value: EnableBdp) -> &mut Self {
        self.bdp = value;
        self
    }

    /// Turns congestion data on.
    pub fn congestion_data(&mut self, roles: Roles) -> &mut Self {
        self.roles = roles;
        self
    }
}

/// Sets the *tick* of timestamps on the wire, which is 2^exponent microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Exponent(u8);

impl Exponent {
    /// The `ack_delay_exponent` of an end that announces none.
    pub const DEFAULT_ACK_DELAY: Self = Self(3);

    /// What mvfst uses unless it is told otherwise.
    pub(crate) const MVFST: Self = Self(3);

    /// Takes 0 to 20.
    pub const fn new(exponent: u64) -> Result<Self, ConfigError> {
        match exponent {
            ..=20 => Ok(Self(exponent as u8)),
            _ => Err(ConfigError::Exponent(exponent)),
        }
    }

    /// The exponent as a number.
    pub const fn get(self) -> u8 {
        self.0
    }

    /// The time that `ticks` stand for, unless it exceeds 2^62-1 microseconds.
    pub const fn time(self, ticks: u64) -> Option<Duration> {
        if ticks > varint::MAX >> self.0 {
            None
        } else {
            Some(Duration::from_micros(ticks << self.0))
        }
    }

    pub(crate) const fn tick(self) -> Duration {
        Duration::from_micros(1 << self.0)
    }

    /// Rounds down.
    #[inline]
    pub(crate) const fn ticks(self, time: Duration) -> u64 {
        time.as_micros() as u64 >> self.0
    }
}

/// The bytes at the end of a packet that the stack must leave for stamps.
///
/// The default suits nearly all. A smaller one carries fewer stamps in each ACK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reserve {
    pub(crate) cap: usize,
    pub(crate) constant: bool,
}

impl Default for Reserve {
    /// Up to 256 bytes, which hold about 240 stamps of a fast transfer.
    fn default() -> Self {
        Self { cap: Self::MAX, constant: false }
    }
}

impl Reserve {
    /// Enough for one stamp, whatever its values.
    pub(crate) const MIN: usize = 24;
    /// Leaves a 1,200-byte packet room for an ACK with 64 wide ranges. A stack that cannot fit
    /// its ACK may try forever.
    pub(crate) const MAX: usize = 256;

    /// Reserves what the waiting stamps need, up to 24 to 256 `bytes`, and nothing while none wait.
    pub const fn up_to(bytes: usize) -> Result<Self, ConfigError> {
        Self::new(bytes, false)
    }

    /// Reserves 24 to 256 `bytes` in every packet. The largest QUIC DATAGRAM is that much smaller.
    pub const fn constant(bytes: usize) -> Result<Self, ConfigError> {
        Self::new(bytes, true)
    }

    const fn new(cap: usize, constant: bool) -> Result<Self, ConfigError> {
        match cap {
            Self::MIN..=Self::MAX => Ok(Self { cap, constant }),
            _ => Err(ConfigError::Reserve(cap)),
        }
    }
}

/// A setting is out of range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// See [`Exponent::new`].
    #[error("an exponent of {0} is invalid; use 0 to 20")]
    Exponent(u64),
    /// See [`Reserve`].
    #[error("a reserve of {0} bytes is invalid; use {min} to {max}", min = Reserve::MIN, max = Reserve::MAX)]
    Reserve(usize),
    /// See [`Config::ack_formats`].
    #[error("no ACK format is named; name one at least")]
    NoFormat,
    /// See [`Config::ack_formats`].
    #[error("the formats in-place and mvfst have the same parameters; offer one of them")]
    InPlaceWithMvfst,
}
