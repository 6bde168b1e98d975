//! Tells the processes that read one socket of each other, by two advisory read locks on it.
//!
//! A lock of the process ends with the process, but also when that closes any descriptor of the
//! socket. A lock of the open file outlasts both, so its place names a process, and it counts only
//! while that one lives. The first kind still speaks for a process in another PID namespace.

use std::mem;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use libc::{F_GETLK, F_OFD_SETLK, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK, c_int};
use rustix::io::Errno;
use rustix::process::{Pid, getpid, test_kill_process};

/// The bytes that each process id has. An id takes 22 bits at most, so a place fits in 32.
const SPAN: i32 = 256;

/// Where each process has its own lock. No process has the id 0.
const COMMON: Range<i32> = 0..1;

/// One reader's locks. It must be dropped before its socket.
#[derive(Debug)]
pub(super) struct Presence {
    socket: RawFd,
    place: i32,
}

impl Presence {
    pub(super) fn announce(socket: BorrowedFd<'_>) -> Self {
        /// Keeps threads apart. The kernel would join locks that touch, so it goes in steps of two.
        static NEXT: AtomicI32 = AtomicI32::new(0);
        let own = getpid().as_raw_pid() * SPAN;
        let mut presence = Self { socket: socket.as_raw_fd(), place: own };
        let mut places = (0..SPAN / 2).map(|_| own + NEXT.fetch_add(2, Relaxed).rem_euclid(SPAN));
        presence.place = places.find(|&place| presence.find(byte(place)).is_none()).unwrap_or(own);
        presence.lock(F_SETLK, F_RDLCK, COMMON);
        presence.lock(F_OFD_SETLK, F_RDLCK, byte(presence.place));
        presence
    }

    /// Whether another process may be reading the socket.
    pub(super) fn has_company(&self) -> bool {
        let own = self.place / SPAN * SPAN;
        let others = [SPAN..own, own + SPAN..i32::MAX];
        self.find(COMMON).is_some() || others.into_iter().any(|places| self.any_stands(places))
    }

    /// Whether a lock in `places` is left when those of ended processes are cleared away.
    fn any_stands(&self, places: Range<i32>) -> bool {
        while let Some(found) = self.find(places.clone()) {
            let place = found.l_start as i32;
            let process = (found.l_len == 1).then(|| Pid::from_raw(place / SPAN)).flatten();
            if !process.is_some_and(|id| test_kill_process(id) == Err(Errno::SRCH)) {
                return true;
            }
            self.lock(F_OFD_SETLK, F_UNLCK, byte(place));
            if self.find(byte(place)).is_some() {
                return true;
            }
        }
        false
    }

    /// Some read lock that reaches into `places`. One of the first kind is hidden from its process.
    fn find(&self, places: Range<i32>) -> Option<libc::flock> {
        self.lock(F_GETLK, F_WRLCK, places).filter(|found| c_int::from(found.l_type) == F_RDLCK)
    }

    fn lock(&self, command: c_int, kind: c_int, places: Range<i32>) -> Option<libc::flock> {
        // A length of zero would reach to the end of the file.
        if places.is_empty() {
            return None;
        }
        let (l_type, l_start, l_len) = (kind as _, places.start.into(), places.len() as _);
        // SAFETY: all zeros is a valid lock, and each of the commands takes one.
        unsafe {
            let mut lock = libc::flock { l_type, l_start, l_len, ..mem::zeroed() };
            (libc::fcntl(self.socket, command, &raw mut lock) == 0).then_some(lock)
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        // The child of a fork leaves its parent's lock alone.
        if self.place / SPAN == getpid().as_raw_pid() {
            self.lock(F_OFD_SETLK, F_UNLCK, byte(self.place));
        }
    }
}

fn byte(place: i32) -> Range<i32> {
    place..place + 1
}
