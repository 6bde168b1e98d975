//! Turns `UDP_GRO` off without losing a datagram.
//!
//! The kernel tells a merged buffer's segment size only if the option is on when it is read. A
//! buffer that was queued before the option went off would pass for one long datagram. So until
//! all of those are gone, the option is on again for the moment of each read that may meet one.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock};

use rustix::time::ClockId;

use super::buffer::Buffer;
use super::sys;
use crate::system::clock::read_nanos;

/// For so many nanoseconds another CPU may still queue a buffer that it had admitted before.
const STRAGGLING: i64 = 10_000_000;

#[derive(Debug)]
pub(super) struct Gro {
    wanted: AtomicBool,
    /// Held through each read, so that the option cannot change under one.
    state: RwLock<State>,
    buffer: Buffer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    On,
    /// Off since this wall-clock time. A buffer with a later timestamp is not merged.
    Draining(i64),
    Off,
    /// The kernel has no such option.
    Refused,
}

impl Gro {
    pub(super) fn new(socket: BorrowedFd<'_>) -> Self {
        let state = if sys::set_gro(socket, true).is_ok() { State::On } else { State::Refused };
        Self { wanted: true.into(), state: state.into(), buffer: Buffer::default() }
    }

    pub(super) fn set(&self, socket: BorrowedFd<'_>, on: bool) {
        if !on && let Err(error) = self.buffer.enlarge(socket) {
            log::warn!("cannot enlarge the socket's buffer ({error}); it holds less without GRO");
        }
        self.wanted.store(on, Relaxed);
        self.follow(socket);
    }

    fn follow(&self, socket: BorrowedFd<'_>) {
        let Ok(mut state) = self.state.try_write() else {
            return;
        };
        let on = self.wanted.load(Relaxed);
        if state.differs_from(on) && sys::set_gro(socket, on).is_ok() {
            *state = if on { State::On } else { State::Draining(wall_time()) };
        }
    }

    /// Calls `read` with the most buffers that it may take.
    pub(super) fn read(
        &self,
        socket: BorrowedFd<'_>,
        read: impl FnOnce(usize) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let shared = || self.state.read().unwrap_or_else(PoisonError::into_inner);
        let mut state = shared();
        if state.differs_from(self.wanted.load(Relaxed)) {
            drop(state);
            self.follow(socket);
            state = shared();
        }
        if !matches!(*state, State::Draining(_)) {
            return read(sys::BATCH);
        }
        drop(state);

        let mut state = self.state.write().unwrap_or_else(PoisonError::into_inner);
        let State::Draining(since) = *state else {
            return read(sys::BATCH);
        };
        let now = wall_time();
        match sys::peek(socket) {
            Ok(Some(arrival)) if arrival > since => {
                if arrival > since + STRAGGLING {
                    *state = State::Off;
                }
                read(1)
            }
            Ok(_) => {
                sys::set_gro(socket, true)?;
                let result = read(sys::BATCH);
                let is_off = sys::set_gro(socket, false).is_ok();
                *state = if is_off { State::Draining(wall_time()) } else { State::On };
                result
            }
            Err(error) => {
                if error.kind() == io::ErrorKind::WouldBlock && now > since + STRAGGLING {
                    *state = State::Off;
                }
                Err(error)
            }
        }
    }
}

impl State {
    fn differs_from(self, on: bool) -> bool {
        self != Self::Refused && (self == Self::On) != on
    }
}

fn wall_time() -> i64 {
    read_nanos(ClockId::Realtime)
}
