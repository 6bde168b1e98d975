//! The network statistics of the congestion data draft.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::bdp::{address, octets};
use super::millis;
use crate::Rate;
use crate::varint::{self, Reader};

macro_rules! statistics {
    ($($(#[$doc:meta])* $code:literal $name:literal $variant:ident($value:ty),)*) => {
        /// One figure about a connection, from its sender's side. Rates and extremes are those of
        /// the period since its last frame. On the wire, times are in ms and rates in kbit/s.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Statistic {
            $($(#[$doc])* $variant($value),)*
            /// One of another type, or with a value that its type cannot have.
            Unknown {
                /// The type.
                code: u64,
                /// The value as on the wire.
                value: Vec<u8>,
            },
        }

        impl Statistic {
            /// The type on the wire.
            pub const fn code(&self) -> u64 {
                match self {
                    $(Self::$variant(_) => $code,)*
                    Self::Unknown { code, .. } => *code,
                }
            }

            /// The type's name in the draft.
            pub const fn name(&self) -> &'static str {
                match self {
                    $(Self::$variant(_) => $name,)*
                    Self::Unknown { .. } => "Unknown",
                }
            }

            pub(super) fn read(code: u64, value: &[u8]) -> Self {
                let known = match code {
                    $($code => Value::read(value).map(Self::$variant),)*
                    _ => None,
                };
                known.unwrap_or_else(|| Self::Unknown { code, value: value.into() })
            }

            pub(super) fn value(&self) -> Vec<u8> {
                match self {
                    $(Self::$variant(value) => value.bytes(),)*
                    Self::Unknown { value, .. } => value.clone(),
                }
            }
        }

        /// Shows the value with its unit.
        impl fmt::Display for Statistic {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self {
                    $(Self::$variant(value) => f.write_str(&value.text()),)*
                    Self::Unknown { value, .. } => value.iter().try_for_each(|byte| write!(f, "{byte:02x}")),
                }
            }
        }
    };
}

statistics! {
    /// When the frame was made.
    0xc8 "Timestamp" Timestamp(SystemTime),
    /// The addresses of the path.
    0xca "Path Tuple" PathTuple(PathTuple),
    /// Whether the congestion controller is in slow start.
    0xcb "Slow Start Status" SlowStart(bool),
    /// The sender's access network. Only the application knows it.
    0xcc "Network Type" NetworkType(NetworkType),
    /// The largest congestion window, in bytes.
    0xcd "Maximum Congestion Window" MaxCongestionWindow(u64),
    /// The most bytes in flight.
    0xce "Maximum In-Flight Data" MaxInFlight(u64),
    /// As in RFC 9002.
    0xcf "Smoothed RTT" SmoothedRtt(Duration),
    /// The least RTT.
    0xd0 "Minimum RTT" MinRtt(Duration),
    /// As in RFC 9002.
    0xd1 "RTT Variance" RttVariance(Duration),
    /// The newest measurement of the rate at which packets arrive.
    0xd2 "Latest Bandwidth" LatestBandwidth(Rate),
    /// The highest such measurement.
    0xd3 "Maximum Bandwidth" MaxBandwidth(Rate),
    /// The acknowledged stream and datagram data.
    0xd4 "Throughput" Throughput(Rate),
    /// All that was sent.
    0xd5 "Send Rate" SendRate(Rate),
    /// All that was acknowledged.
    0xd6 "Receive Rate" ReceiveRate(Rate),
    /// What the application handed to QUIC. Only the application knows it.
    0xd7 "Input Rate" InputRate(Rate),
    /// The share that was lost.
    0xd8 "Loss Rate" LossRate(Permille),
    /// The bytes that wait to be sent. Only the application knows them.
    0xd9 "Buffer Length" BufferLength(u64),
}

/// The two ends of a path, as the sender of a statistic sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathTuple {
    /// The sender.
    pub local: SocketAddr,
    /// The receiver.
    pub remote: SocketAddr,
}

/// A kind of access network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NetworkType {
    /// Ethernet or another wire.
    Wired = 1,
    /// A wireless LAN.
    Wlan = 3,
    /// 2G mobile.
    Mobile2g = 4,
    /// 3G mobile.
    Mobile3g = 5,
    /// 4G mobile.
    Mobile4g = 6,
    /// 5G mobile.
    Mobile5g = 7,
}

/// A share, from 0 to 1,000 thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Permille(u16);

impl Permille {
    /// The share of `part` in `whole`, rounded up, unless there is no such share.
    pub fn of(part: u64, whole: u64) -> Option<Self> {
        let valid = whole > 0 && part <= whole;
        valid.then(|| Self((u128::from(part) * 1000).div_ceil(whole.into()) as u16))
    }

    /// In thousandths.
    pub const fn get(self) -> u16 {
        self.0
    }
}

trait Value: Sized {
    fn read(bytes: &[u8]) -> Option<Self>;
    fn bytes(&self) -> Vec<u8>;
    fn text(&self) -> String;
}

impl Value for u64 {
    fn read(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        reader.varint().ok().filter(|_| reader.0.is_empty())
    }

    fn bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        varint::put(&mut out, *self);
        out
    }

    fn text(&self) -> String {
        format!("{self} bytes")
    }
}

impl Value for Duration {
    fn read(bytes: &[u8]) -> Option<Self> {
        u64::read(bytes).map(Self::from_millis)
    }

    fn bytes(&self) -> Vec<u8> {
        millis(*self).bytes()
    }

    fn text(&self) -> String {
        format!("{} ms", millis(*self))
    }
}

impl Value for SystemTime {
    fn read(bytes: &[u8]) -> Option<Self> {
        UNIX_EPOCH.checked_add(Duration::read(bytes)?)
    }

    fn bytes(&self) -> Vec<u8> {
        self.duration_since(UNIX_EPOCH).unwrap_or_default().bytes()
    }

    fn text(&self) -> String {
        format!("{} since 1970", self.duration_since(UNIX_EPOCH).unwrap_or_default().text())
    }
}

impl Value for Rate {
    fn read(bytes: &[u8]) -> Option<Self> {
        u64::read(bytes)?.checked_mul(1000).map(Self::from_bps)
    }

    fn bytes(&self) -> Vec<u8> {
        (self.bps() / 1000).bytes()
    }

    fn text(&self) -> String {
        format!("{} kbit/s", self.bps() / 1000)
    }
}

impl Value for Permille {
    fn read(bytes: &[u8]) -> Option<Self> {
        Self::of(u64::read(bytes)?, 1000)
    }

    fn bytes(&self) -> Vec<u8> {
        u64::from(self.0).bytes()
    }

    fn text(&self) -> String {
        format!("{}.{}%", self.0 / 10, self.0 % 10)
    }
}

impl Value for bool {
    fn read(bytes: &[u8]) -> Option<Self> {
        [false, true].into_iter().find(|value| value.bytes() == bytes)
    }

    fn bytes(&self) -> Vec<u8> {
        vec![u8::from(*self)]
    }

    fn text(&self) -> String {
        if *self { "in slow start" } else { "not in slow start" }.into()
    }
}

impl Value for NetworkType {
    fn read(bytes: &[u8]) -> Option<Self> {
        [Self::Wired, Self::Wlan, Self::Mobile2g, Self::Mobile3g, Self::Mobile4g, Self::Mobile5g]
            .into_iter()
            .find(|value| value.bytes() == bytes)
    }

    fn bytes(&self) -> Vec<u8> {
        vec![*self as u8]
    }

    fn text(&self) -> String {
        format!("{self:?}")
    }
}

impl Value for PathTuple {
    fn read(bytes: &[u8]) -> Option<Self> {
        let end = |bytes: &[u8]| {
            let (ip, port) = bytes.split_last_chunk()?;
            Some(SocketAddr::new(address(ip)?, u16::from_be_bytes(*port)))
        };
        let (local, remote) = bytes.split_at(bytes.len() / 2);
        Some(Self { local: end(local)?, remote: end(remote)? })
    }

    fn bytes(&self) -> Vec<u8> {
        let mixed = self.local.is_ipv4() != self.remote.is_ipv4();
        let end = |end: SocketAddr| {
            let ip = match end.ip() {
                IpAddr::V4(v4) if mixed => v4.to_ipv6_mapped().into(),
                ip => ip,
            };
            [octets(ip), end.port().to_be_bytes().into()].concat()
        };
        [end(self.local), end(self.remote)].concat()
    }

    fn text(&self) -> String {
        format!("{} to {}", self.local, self.remote)
    }
}
