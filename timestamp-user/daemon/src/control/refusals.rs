//! Tells the log why clients get no rings. Any user can cause that at will, so it is rationed.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A library asks again every few seconds, and the log hears of the same refusal once in this time.
const PERIOD: Duration = Duration::from_secs(600);

/// So many different refusals of one user, and of all, are logged in a period.
const MOST_PER_USER: usize = 8;
const MOST: usize = 128;

pub(super) struct Refusals(Mutex<(Instant, HashSet<(u32, String)>)>);

impl Refusals {
    pub(super) fn new() -> Self {
        Self(Mutex::new((Instant::now(), HashSet::new())))
    }

    pub(super) fn log(&self, uid: u32, reason: &str) {
        let (start, said) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if start.elapsed() > PERIOD {
            *start = Instant::now();
            said.clear();
        }
        let own = said.iter().filter(|(user, _)| *user == uid).count();
        if own < MOST_PER_USER && said.len() < MOST && said.insert((uid, reason.into())) {
            log::warn!("withheld rings from user {uid}: {reason}");
        }
    }
}
