//! Turns the timestamps of one socket's reads into the times that can be believed.

use std::sync::{Mutex, PoisonError};

use super::sharing::Sharing;
use super::wall_clock::WallClock;
use crate::Received;

#[derive(Debug, Default)]
pub(super) struct Times(Mutex<(WallClock, Sharing)>);

impl Times {
    /// Sets the time of each of `received`, which are one batch at most. `is_full` says whether the
    /// read has filled all its buffers, and `next` is the timestamp of the first unread one.
    pub(super) fn convert(
        &self,
        received: &mut [Received],
        wall_times: &mut [Option<i64>],
        is_full: bool,
        next: impl FnOnce() -> Option<i64>,
    ) {
        let (wall_clock, sharing) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        sharing.strike(received, wall_times, is_full, next);
        let reading = wall_clock.read();
        for (received, wall_time) in received.iter_mut().zip(wall_times) {
            received.time = wall_time.and_then(|time| reading?.to_monotonic(time));
        }
    }
}
