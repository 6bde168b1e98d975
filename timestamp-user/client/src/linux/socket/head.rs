//! Looks at the buffer that a socket will give next. It never waits, and takes nothing from the program.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use super::sys;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Head {
    Empty,
    /// With its wall-clock time, if it has one.
    Buffer(Option<i64>),
    /// It is empty, but has an error to report.
    Error,
    /// An error comes first. A look would clear it.
    Hidden,
}

/// Holds an error that came just as it looked, for the next read.
#[derive(Debug, Default)]
pub(super) struct Peeker(AtomicI32);

impl Peeker {
    pub(super) fn head(&self, socket: BorrowedFd<'_>) -> Head {
        match sys::readiness(socket) {
            (false, false) => return Head::Empty,
            (false, true) => return Head::Error,
            (true, true) => return Head::Hidden,
            (true, false) => {}
        }
        match sys::peek(socket, libc::MSG_DONTWAIT) {
            Ok(time) => Head::Buffer(time),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Head::Empty,
            Err(error) => {
                self.0.store(error.raw_os_error().unwrap_or(0), Relaxed);
                Head::Hidden
            }
        }
    }

    /// The time of the next buffer. One that is hidden may have the same as the `last` that was read.
    pub(super) fn next_time(&self, socket: BorrowedFd<'_>, last: Option<i64>) -> Option<i64> {
        match self.head(socket) {
            Head::Empty | Head::Error => None,
            Head::Buffer(time) => time,
            Head::Hidden => last,
        }
    }

    pub(super) fn take_error(&self) -> io::Result<()> {
        if self.0.load(Relaxed) == 0 {
            return Ok(());
        }
        match self.0.swap(0, Relaxed) {
            0 => Ok(()),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }
}
