//! Whether a reader needs GRO off, to have stamps. The bindings and the C library both go by this.
//!
//! A merged datagram has a stamp only if the rings have one. So the need arises with a datagram that
//! has none, and ends when the rings have answered for a while, or when GRO turns out not to be the cause.

use std::time::Duration;

use crate::{Monotonic, Source};

/// The rings must answer for this long before the need ends. Each new need doubles it.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_DOUBLINGS: u32 = 7;

/// So many more lone datagrams without a stamp than with one show that GRO is not the cause.
const FUTILE: u32 = 4096;

/// For the bindings and the C library alone, and free to change.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Need {
    /// While the need stands, when the rings last failed.
    missed: Option<Monotonic>,
    withdrawals: u32,
    /// Counts up to [`FUTILE`].
    futility: u32,
}

impl Need {
    /// Where the rings have been silent, it stands at once: the first flight would be merged too.
    pub fn new(are_rings_silent: bool) -> Self {
        Self { missed: are_rings_silent.then(Monotonic::now), ..Self::default() }
    }

    #[inline]
    pub const fn stands(&self) -> bool {
        self.missed.is_some()
    }

    /// Whether it has ended for good.
    pub const fn is_futile(&self) -> bool {
        self.futility >= FUTILE
    }

    /// So many datagrams have got a stamp from `source`, the last at about `time`.
    #[inline]
    pub fn on_stamps(&mut self, source: Source, count: u32, time: Monotonic) {
        let Some(missed) = self.missed else {
            return;
        };
        if source == Source::Socket {
            (self.missed, self.futility) = (Some(time), self.futility.saturating_sub(count));
        } else if time.saturating_duration_since(missed)
            > PATIENCE * (1 << self.withdrawals.min(MAX_DOUBLINGS))
        {
            (self.missed, self.withdrawals) = (None, self.withdrawals.saturating_add(1));
        }
    }

    /// So many have got none, while the socket `is_merging` or not.
    pub fn on_misses(&mut self, count: u32, is_merging: bool) {
        if !self.is_futile() {
            self.futility = self.futility.saturating_add(if is_merging { 0 } else { count });
            self.missed = (!self.is_futile()).then(Monotonic::now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rings_that_come_and_go_must_answer_for_ever_longer() {
        let mut need = Need::new(false);
        let has_ended = (0..10).map(|_| {
            need.on_misses(1, true);
            let later = Monotonic::from_nanos(Monotonic::now().as_nanos() + 5_000_000_000);
            need.on_stamps(Source::Xdp, 1, later);
            !need.stands()
        });
        assert!(has_ended.eq((0..10).map(|round| round < 4)));
    }

    #[test]
    fn a_need_that_brings_no_stamps_ends_for_good() {
        let mut need = Need::new(true);
        for count in 1..3 * FUTILE {
            need.on_misses(1, false);
            assert_eq!(need.stands(), count < FUTILE);
        }
    }
}
