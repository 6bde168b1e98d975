//! What a [`StampedSocket`](super::StampedSocket) does, for a socket that a program in C owns.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Once};

use super::gro::Turn;
use super::reader::Reader;
use super::sys::{self, BATCH};
use crate::{Monotonic, Received};

/// For the C library alone, and free to change. Nothing here blocks.
#[doc(hidden)]
#[derive(Debug)]
pub struct ForeignSocket {
    /// It is dropped first, while the socket is still open.
    reader: Reader,
    socket: Arc<UdpSocket>,
    /// Its own address, if only this host can reach that.
    loopback: Option<SocketAddr>,
    timestamps: Once,
}

impl ForeignSocket {
    pub fn new(socket: Arc<UdpSocket>) -> Self {
        let loopback = socket.local_addr().ok().filter(|own| own.ip().to_canonical().is_loopback());
        Self { reader: Reader::new(socket.as_fd()), socket, loopback, timestamps: Once::new() }
    }

    pub fn set_gro(&self, on: bool) {
        self.reader.set_gro(self.as_fd(), on);
    }

    /// Call this before the program's own read, and [`end`](Self::end) after it.
    pub fn begin(&self) -> io::Result<Turn> {
        let flags = || rustix::fs::fcntl_getfl(self.as_fd());
        let may_block = || !flags().is_ok_and(|flags| flags.contains(rustix::fs::OFlags::NONBLOCK));
        self.reader.begin(self.as_fd(), may_block)?.ok_or(rustix::io::Errno::AGAIN.into())
    }

    pub fn end(&self, turn: Turn) {
        self.reader.end(self.as_fd(), turn);
    }

    /// Reads what is there. The first call turns the socket's timestamps on.
    pub fn recv_many(
        &self,
        buffers: &mut [IoSliceMut<'_>],
        received: &mut [Received],
    ) -> io::Result<usize> {
        self.timestamps.call_once(|| _ = sys::enable_timestamps(self.as_fd()));
        self.reader.recv_many((self.as_fd(), libc::MSG_DONTWAIT), buffers, received)
    }

    /// Turns the wall-clock nanoseconds of one read into monotonic ones. Zero stands for none.
    /// `peer` gives the sender of each buffer by its index, if that is known.
    pub fn convert(
        &self,
        mut times: &mut [u64],
        peer: impl Fn(usize) -> Option<SocketAddr>,
        is_full: bool,
    ) {
        let wall_time = |&nanos: &u64| i64::try_from(nanos).ok().filter(|&nanos| nanos > 0);
        let mut peers = (0..).map(|index| peer(index).or(self.loopback));
        while let Some(batch) = times.split_off_mut(..times.len().min(BATCH))
            && let Some(last) = batch.last().map(wall_time)
        {
            let mut wall_times = [None; BATCH];
            wall_times.iter_mut().zip(&*batch).for_each(|(to, from)| *to = wall_time(from));
            let received = &mut [Received::default(); BATCH][..batch.len()];
            for (received, peer) in received.iter_mut().zip(&mut peers) {
                received.peer = peer.unwrap_or(received.peer);
            }
            let unread = || self.reader.peeker.next_time(self.as_fd(), last);
            let next = || times.first().map_or_else(unread, wall_time);
            let goes_on = is_full || !times.is_empty();
            self.reader.times.convert(
                None,
                received,
                &mut wall_times[..batch.len()],
                goes_on,
                next,
            );
            for (time, received) in batch.iter_mut().zip(received) {
                *time = received.time.map_or(0, Monotonic::as_nanos);
            }
        }
    }
}

impl Drop for ForeignSocket {
    fn drop(&mut self) {
        self.reader.leave(self.as_fd());
    }
}

impl AsFd for ForeignSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
