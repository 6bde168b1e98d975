//! Turns the timestamps of one socket's reads into the times that can be believed.

use std::os::fd::BorrowedFd;
use std::sync::{Mutex, PoisonError};

use super::link::Links;
use super::sharing::Sharing;
use super::wall_clock::WallClock;
use crate::Received;

#[derive(Debug, Default)]
pub(super) struct Times(Mutex<(WallClock, Sharing, Links)>);

impl Times {
    /// Sets the time of each of `received`, which are one batch at most. `is_full` says whether the
    /// read has filled all its buffers, and `next` is the timestamp of the first unread one.
    /// Only a `socket` that nobody else reads can be asked how they came.
    pub(super) fn convert(
        &self,
        socket: Option<BorrowedFd<'_>>,
        received: &mut [Received],
        wall_times: &mut [Option<i64>],
        is_full: bool,
        next: impl FnOnce() -> Option<i64>,
    ) {
        let (wall_clock, sharing, links) =
            &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let is_direct = |one: &Received| socket.is_some_and(|socket| links.is_direct(socket, one));
        sharing.strike(received, wall_times, is_full, next, is_direct);
        let reading = wall_clock.read();
        for (received, wall_time) in received.iter_mut().zip(wall_times) {
            received.time = wall_time.and_then(|time| reading?.to_monotonic(time));
        }
    }

    pub(super) fn leave(&self, socket: BorrowedFd<'_>) {
        let (.., links) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        links.leave(socket);
    }
}
