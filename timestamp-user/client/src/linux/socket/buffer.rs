//! Makes up for the room that a socket's buffer loses without GRO.
//!
//! The kernel charges its overhead to each buffer that it queues. So datagrams of 1,200 bytes take
//! nearly twice the room one by one, and small ones more.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::net::sockopt::{set_socket_recv_buffer_size, socket_recv_buffer_size};

/// The kernel doubles that again, and grants at most twice `net.core.rmem_max`.
const FACTOR: usize = 2;

/// The size that was set last. Any other is the application's or the system's.
#[derive(Debug, Default)]
pub(super) struct Buffer(AtomicUsize);

impl Buffer {
    pub(super) fn enlarge(&self, socket: BorrowedFd<'_>) -> io::Result<()> {
        let size = socket_recv_buffer_size(socket)?;
        if size == self.0.load(Relaxed) {
            return Ok(());
        }
        // A size that was forced beyond the system's limit would fall to that, so try on another.
        let (trial, wanted) = (UnixDatagram::unbound()?, (size * FACTOR).min(i32::MAX as usize));
        set_socket_recv_buffer_size(&trial, wanted)?;
        if socket_recv_buffer_size(&trial)? > size {
            set_socket_recv_buffer_size(socket, wanted)?;
        }
        self.0.store(socket_recv_buffer_size(socket)?, Relaxed);
        Ok(())
    }
}
