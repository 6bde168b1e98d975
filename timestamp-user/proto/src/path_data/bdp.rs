//! draft-kuhn-quic-bdpframe-extension-00.

use std::net::IpAddr;
use std::time::Duration;

use super::millis;
use crate::varint::{self, Reader};
use crate::{Error, Rate};

/// The `enable_bdp` transport parameter, by which a client says what it wants.
///
/// On a server, any value but `Off` serves every client as it asks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EnableBdp {
    /// No BDP frames.
    #[default]
    Off = 0,
    /// Receive frames, and have the server use one that is returned.
    ReceiveAndReturn = 1,
    /// Have the server use a frame from an earlier connection, and receive no new one.
    Return = 2,
    /// Receive frames, only to read them.
    Receive = 3,
}

impl EnableBdp {
    pub(crate) const fn from_wire(value: u64) -> Result<Self, Error> {
        match value {
            0 => Ok(Self::Off),
            1 => Ok(Self::ReceiveAndReturn),
            2 => Ok(Self::Return),
            3 => Ok(Self::Receive),
            _ => Err(Error::parameter("enable_bdp is above 3")),
        }
    }

    pub(crate) const fn receives(self) -> bool {
        matches!(self, Self::ReceiveAndReturn | Self::Receive)
    }

    pub(crate) const fn returns(self) -> bool {
        matches!(self, Self::ReceiveAndReturn | Self::Return)
    }
}

/// What a server has measured of the path to a client.
///
/// It keeps the numbers from the wire, so that they go back as they came, whatever the server's
/// units were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bdp {
    lifetime_millis: u64,
    bytes_per_second: u64,
    rtt_millis: u64,
    client: IpAddr,
}

impl Bdp {
    /// Times are rounded up to whole milliseconds.
    pub fn new(lifetime: Duration, bandwidth: Rate, rtt: Duration, client: IpAddr) -> Self {
        Self {
            lifetime_millis: millis(lifetime).max(1),
            bytes_per_second: bandwidth.bps() / 8,
            rtt_millis: millis(rtt).max(1),
            client,
        }
    }

    /// For how long the values hold.
    pub const fn lifetime(&self) -> Duration {
        Duration::from_millis(self.lifetime_millis)
    }

    /// The bottleneck's bandwidth. picoquic sends a window in bytes here, which this misreads.
    pub const fn bandwidth(&self) -> Rate {
        Rate::from_bps(self.bytes_per_second.saturating_mul(8))
    }

    /// The least RTT. picoquic sends microseconds here, so this is then 1,000 times too long.
    pub const fn rtt(&self) -> Duration {
        Duration::from_millis(self.rtt_millis)
    }

    /// The client's address, as the server saw it.
    pub const fn client(&self) -> IpAddr {
        self.client
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            lifetime_millis: reader.varint()?,
            bytes_per_second: reader.varint()?,
            rtt_millis: reader.varint()?,
            client: address(reader.prefixed()?)
                .ok_or(Error::encoding("a saved IP address is neither 4 nor 16 bytes"))?,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        for value in [self.lifetime_millis, self.bytes_per_second, self.rtt_millis] {
            varint::put(out, value);
        }
        varint::put_prefixed(out, &octets(self.client));
    }
}

pub(super) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v6 = || <[u8; 16]>::try_from(bytes).map(IpAddr::from);
    <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|_| v6()).ok()
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().into(),
        IpAddr::V6(v6) => v6.octets().into(),
    }
}
