//! Reads a UDP socket together with its timestamps.

mod sys;
mod wall_clock;

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::{Mutex, PoisonError};

use self::wall_clock::WallClock;
use crate::{Datagram, Monotonic};

/// A UDP socket with receive timestamps and UDP GRO turned on.
///
/// GRO is on because the kernel may merge datagrams anyway. It would then split them again, each
/// with a copy of one timestamp, and nobody could tell.
#[derive(Debug)]
pub struct StampedSocket {
    socket: UdpSocket,
    wall_clock: Mutex<WallClock>,
}

impl StampedSocket {
    /// The length of a buffer that holds whatever one read returns.
    pub const BUFFER_LEN: usize = 65_535;

    /// The most buffers that one call of [`recv_many`](Self::recv_many) fills.
    pub const BATCH: usize = 32;

    /// Sets the socket's options. It keeps blocking or not, as it was.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        sys::enable_timestamps_and_gro(socket.as_fd())?;
        Ok(Self { socket, wall_clock: Mutex::default() })
    }

    /// The socket, to send on and to configure.
    pub fn get_ref(&self) -> &UdpSocket {
        &self.socket
    }

    /// Reads one datagram, or several that GRO has merged.
    pub fn recv(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let mut received = [Received::default()];
        self.recv_many(&mut [IoSliceMut::new(buffer)], &mut received)?;
        Ok(received[0])
    }

    /// Fills `buffers` in one system call, describes each in `received`, and returns how many.
    pub fn recv_many(
        &self,
        buffers: &mut [IoSliceMut<'_>],
        received: &mut [Received],
    ) -> io::Result<usize> {
        let mut wall_times = [None; Self::BATCH];
        let count = sys::recv_many(self.socket.as_fd(), buffers, received, &mut wall_times)?;
        let mut wall_clock = self.wall_clock.lock().unwrap_or_else(PoisonError::into_inner);
        let reading = wall_clock.read();
        for (received, wall_time) in received[..count].iter_mut().zip(wall_times) {
            received.time = wall_time.and_then(|time| reading?.to_monotonic(time));
        }
        Ok(count)
    }
}

impl AsFd for StampedSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for StampedSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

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
    /// The two ECN bits, if the socket asks for the traffic class.
    pub ecn: u8,
    /// The buffer's one socket timestamp.
    pub time: Option<Monotonic>,
}

impl Default for Received {
    fn default() -> Self {
        let peer = (Ipv4Addr::UNSPECIFIED, 0).into();
        Self { len: 0, stride: 0, peer, local_ip: None, ecn: 0, time: None }
    }
}

impl Received {
    /// The datagrams in `buffer`, which must be the one that this describes.
    pub fn datagrams<'a>(&self, buffer: &'a [u8]) -> impl Iterator<Item = Datagram<'a>> + use<'a> {
        let Self { len, stride, peer, time: buffer_time, .. } = *self;
        let chunks = buffer[..len.min(buffer.len())].chunks(stride.max(1));
        chunks.map(move |payload| Datagram { payload, peer, buffer_time, merged: len > stride })
    }
}
