//! Feeds a listener's counts to the policy for GRO, so that a lookup needs no lock.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use quicstamp_client::{Listener, Lookups, Monotonic, Need, Source};

pub(crate) struct Advice {
    /// With the counts that it has been told.
    need: Mutex<(Need, Lookups)>,
    /// Whether the last lookup was of merged datagrams.
    is_merging: AtomicBool,
    /// Whether the program has set GRO itself.
    pub(crate) is_overruled: AtomicBool,
}

impl Advice {
    pub(crate) fn new(listener: &Listener) -> Self {
        let need = (Need::new(listener.daemon_error().is_some()), Lookups::default());
        Self { need: need.into(), is_merging: false.into(), is_overruled: false.into() }
    }

    pub(crate) fn note_merging(&self, is_merging: bool) {
        if self.is_merging.load(Relaxed) != is_merging {
            self.is_merging.store(is_merging, Relaxed);
        }
    }

    pub(crate) fn wants_gro(&self, listener: &Listener) -> bool {
        let (need, told) = &mut *self.need.lock().unwrap_or_else(PoisonError::into_inner);
        let (now, before) = (listener.lookups(), *told);
        let since = |count: fn(Lookups) -> u64| {
            u32::try_from(count(now) - count(before)).unwrap_or(u32::MAX)
        };
        let hits = since(|all| all.hardware + all.xdp);
        let (timed, misses) = (since(|all| all.socket), since(|all| all.unstamped));
        *told = now;
        // A binding has a need for each connection. A listener lasts, so its own may begin anew.
        if (before == Lookups::default() || need.is_futile()) && timed > hits.max(misses) {
            *need = Need::new(true);
        }
        for (source, count) in [(Source::Socket, timed), (Source::Xdp, hits)] {
            if count > 0 && need.stands() {
                need.on_stamps(source, count, Monotonic::now());
            }
        }
        if misses > 0 {
            need.on_misses(misses, self.is_merging.load(Relaxed));
        }
        !need.stands()
    }
}
