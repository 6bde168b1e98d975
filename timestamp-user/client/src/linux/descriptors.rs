//! Keeps grants, which take a descriptor each, out of the application's way.

use rustix::process::{Resource, getrlimit};

use crate::Error;

/// Grants take one descriptor in so many at most, and none while no more than that are free.
const SHARE: u64 = 16;

pub(super) struct Descriptors {
    limit: u64,
    is_crowded: bool,
}

impl Descriptors {
    pub(super) fn now() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        // The kernel hands out the lowest free number, so this one is open only in a full table.
        let is_crowded = libc::c_int::try_from(limit - limit / SHARE).is_ok_and(|number| {
            // SAFETY: this reads the flags of a descriptor, or fails if there is none.
            unsafe { libc::fcntl(number, libc::F_GETFD) >= 0 }
        });
        Self { limit, is_crowded }
    }

    /// Whether there is room for a grant beside so many others.
    pub(super) fn admit(&self, grants: usize) -> Result<(), Error> {
        let has_room = !self.is_crowded && grants as u64 * SHARE < self.limit;
        has_room.then_some(()).ok_or(Error::NoDescriptor { limit: self.limit })
    }
}
