//! Reads a UDP socket together with its timestamps.

mod buffer;
mod foreign;
mod gro;
mod head;
mod link;
mod presence;
mod reader;
mod sharing;
mod sys;
mod times;
mod wall_clock;

use std::io::{self, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

pub use self::foreign::ForeignSocket;
pub use self::gro::Turn;
use self::reader::Reader;
use crate::Received;

/// A UDP socket with receive timestamps, and at first with UDP GRO.
///
/// Datagrams that GRO has merged have a stamp only if the daemon's rings have one. If they do not,
/// [turn GRO off](Self::set_gro).
#[derive(Debug)]
pub struct StampedSocket<S = UdpSocket> {
    /// It is dropped first, while the socket is still open.
    reader: Reader,
    socket: S,
}

impl StampedSocket {
    /// Whether this system has such sockets, and listeners. Only Linux does.
    pub const IS_SUPPORTED: bool = true;

    /// The length of a buffer that holds whatever one read returns.
    pub const BUFFER_LEN: usize = 65_535;

    /// The most buffers that one call of [`recv_many`](Self::recv_many) fills.
    pub const BATCH: usize = sys::BATCH;

    /// Sets the socket's options, as far as the kernel has them. It keeps blocking or not, as it was.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        Self::around(socket)
    }
}

impl<S: AsFd> StampedSocket<S> {
    /// The same for a socket that an async runtime owns. For the bindings alone, and free to change.
    #[doc(hidden)]
    pub fn around(socket: S) -> io::Result<Self> {
        if let Err(error) = sys::enable_timestamps(socket.as_fd()) {
            log::warn!("the kernel refuses socket timestamps ({error}); only XDP can stamp");
        }
        let reader = Reader::new(socket.as_fd());
        reader.set_gro(socket.as_fd(), true);
        Ok(Self { reader, socket })
    }

    /// The socket, to send on and to configure.
    pub fn get_ref(&self) -> &S {
        &self.socket
    }

    /// Turns UDP GRO on or off. It goes off only once no other thread is reading, and no other
    /// process has the socket as a stamped one.
    ///
    /// Without GRO a datagram takes more room, so this enlarges the socket's receive buffer.
    ///
    /// Do not set the option yourself: merged datagrams that the socket still holds would then be
    /// read as one.
    pub fn set_gro(&self, on: bool) {
        self.reader.set_gro(self.socket.as_fd(), on);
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
        loop {
            match self.reader.recv_many((self.socket.as_fd(), 0), buffers, received) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => return result,
            }
        }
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
