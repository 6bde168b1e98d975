use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::{Datagram, Monotonic};

/// What one buffer holds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Received {
    /// The bytes in the buffer.
    pub len: usize,
    /// The length of each datagram but the last, which may be shorter.
    pub stride: usize,
    /// The sender.
    pub peer: SocketAddr,
    /// The address that the datagrams were sent to, if the socket asks for packet info.
    pub local_ip: Option<IpAddr>,
    /// The index of the device that they came in on, if the socket asks for packet info.
    pub interface: Option<u32>,
    /// The two ECN bits, if the socket asks for the traffic class.
    pub ecn: u8,
    /// The buffer's one socket timestamp. There is none if the kernel merged the buffer with others
    /// and split them again.
    pub time: Option<Monotonic>,
    /// The wall-clock time of `SO_TIMESTAMPNS`, if the application has set that. For the bindings alone.
    #[doc(hidden)]
    pub raw_time: Option<Duration>,
    #[cfg_attr(
        any(not(target_os = "linux"), quicstamp_portable),
        expect(dead_code, reason = "only Linux has stamped sockets")
    )]
    pub(crate) hop_limit: Option<u8>,
}

impl Default for Received {
    #[inline]
    fn default() -> Self {
        let peer = (Ipv4Addr::UNSPECIFIED, 0).into();
        let (local_ip, interface, time, raw_time, hop_limit) = Default::default();
        Self { len: 0, stride: 0, peer, local_ip, interface, ecn: 0, time, raw_time, hop_limit }
    }
}

impl Received {
    /// The datagrams in `buffer`, which must be the one that this describes.
    #[inline]
    pub fn datagrams<'a>(&self, buffer: &'a [u8]) -> impl Iterator<Item = Datagram<'a>> + use<'a> {
        let Self { len, stride, peer, time: buffer_time, .. } = *self;
        let chunks = buffer[..len.min(buffer.len())].chunks(stride.max(1));
        chunks.map(move |payload| Datagram { payload, peer, buffer_time, merged: len > stride })
    }
}
