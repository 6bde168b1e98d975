//! Counts ring memory for as long as it exists, which may be longer than its grant.
//!
//! A client that keeps the descriptor or the mapping keeps the memory, and looking a map up by its
//! id would need `CAP_SYS_ADMIN`. But epoll watches a file without holding it, forgets it when its
//! last reference goes, and reports a BPF array as always ready. So one `epoll_wait` lists exactly
//! the rings that still exist.

use std::collections::{HashMap, HashSet};
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::refusal::Refusal;
use crate::{Error, Limits};

const MIB: u64 = 1 << 20;

pub(super) struct Ledger {
    epoll: OwnedFd,
    /// The user and the bytes, by epoll token.
    entries: HashMap<u64, (u32, u64)>,
    last_token: u64,
}

impl Ledger {
    pub(super) fn new() -> Result<Self, Error> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)
            .map_err(Error::system("create an epoll instance"))?;
        Ok(Self { epoll, entries: HashMap::new(), last_token: 0 })
    }

    pub(super) fn add(&mut self, uid: u32, bytes: u64, rings: BorrowedFd<'_>) -> Result<(), Error> {
        self.last_token += 1;
        epoll::add(&self.epoll, rings, EventData::new_u64(self.last_token), EventFlags::ERR)
            .map_err(Error::system("watch the rings"))?;
        self.entries.insert(self.last_token, (uid, bytes));
        Ok(())
    }

    /// Refuses `bytes` more for `uid` if that passes a limit.
    pub(super) fn check(&mut self, uid: u32, bytes: u64, limits: &Limits) -> Result<(), Refusal> {
        let all = self.total();
        let own: u64 =
            self.entries.values().filter(|&&(user, _)| user == uid).map(|(_, bytes)| bytes).sum();
        Refusal::limit(
            "memory-mib-per-user",
            (own + bytes).div_ceil(MIB),
            limits.memory_mib_per_user.into(),
        )?;
        Refusal::limit("memory-mib", (all + bytes).div_ceil(MIB), limits.memory_mib.into())
    }

    pub(super) fn total(&mut self) -> u64 {
        let mut events = Vec::with_capacity(self.entries.len() + 1);
        if epoll::wait(&self.epoll, spare_capacity(&mut events), Some(&Timespec::default())).is_ok()
        {
            let alive: HashSet<_> = events.iter().map(|event| event.data.u64()).collect();
            self.entries.retain(|token, _| alive.contains(token));
        }
        self.entries.values().map(|(_, bytes)| bytes).sum()
    }
}
