//! What a [`StampedSocket`](super::StampedSocket) does, for a socket that somebody else reads.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use super::gro::Gro;
use super::sys::{self, BATCH};
use super::times::Times;
use crate::{Monotonic, Received};

/// For the C library alone, and free to change.
#[doc(hidden)]
#[derive(Debug)]
pub struct ForeignSocket {
    socket: Arc<OwnedFd>,
    /// The option is the reader's own until it is first set here.
    gro: OnceLock<Gro>,
    times: Times,
}

impl ForeignSocket {
    pub fn new(socket: Arc<OwnedFd>) -> Self {
        Self { socket, gro: OnceLock::new(), times: Times::default() }
    }

    pub fn set_gro(&self, on: bool) {
        self.gro.get_or_init(|| Gro::new(self.socket.as_fd())).set(self.socket.as_fd(), on);
    }

    /// Calls `read` with the most buffers that it may take, while no merged one can be misread.
    pub fn read(&self, read: impl FnOnce(usize) -> io::Result<usize>) -> io::Result<usize> {
        match self.gro.get() {
            Some(gro) => gro.read(self.socket.as_fd(), read),
            None => read(BATCH),
        }
    }

    /// Turns the wall-clock nanoseconds of one read into monotonic ones. Zero stands for none.
    pub fn convert(&self, mut times: &mut [u64], is_full: bool) {
        let wall_time = |&nanos: &u64| i64::try_from(nanos).ok().filter(|&nanos| nanos > 0);
        while let Some(batch) = times.split_off_mut(..times.len().min(BATCH))
            && !batch.is_empty()
        {
            let mut wall_times = [None; BATCH];
            wall_times.iter_mut().zip(&*batch).for_each(|(to, from)| *to = wall_time(from));
            let received = &mut [Received::default(); BATCH][..batch.len()];
            let next =
                || times.first().map_or_else(|| sys::peek_now(self.socket.as_fd()), wall_time);
            let goes_on = is_full || !times.is_empty();
            self.times.convert(None, received, &mut wall_times[..batch.len()], goes_on, next);
            for (time, received) in batch.iter_mut().zip(received) {
                *time = received.time.map_or(0, Monotonic::as_nanos);
            }
        }
    }
}
