//! Decides whether a binding's sockets merge datagrams.
//!
//! A merged datagram has a stamp only if the rings have one. So a connection whose peer asks for
//! stamps, and that gets none from the rings, casts a [`Vote`]. GRO is off while any vote stands.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use quicstamp_client::{Monotonic, Source, Stamp, StampedSocket};

/// The descriptor that tokio watches, to read with timestamps.
pub(crate) type Stamped = StampedSocket<Arc<tokio::net::UdpSocket>>;

/// How long GRO stays off after the last vote, for the next short connection.
const HOLD: Duration = Duration::from_secs(1);

/// The rings must answer for this long before a vote is withdrawn. Each new vote doubles it.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_DOUBLINGS: u32 = 7;

/// After so many reads with no answer from the rings, they are not expected to answer.
const TRUST: u32 = 1024;

/// So many more lone datagrams without a stamp than with one show that GRO is not the cause.
const FUTILE: u32 = 4096;

/// Whether a binding's sockets have `UDP_GRO`, with which one read brings many datagrams.
///
/// That is faster, but only the daemon can stamp such datagrams. Only Linux heeds the setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gro {
    /// On, except while a peer asks for stamps that the daemon does not have.
    #[default]
    Auto,
    /// Always on. Without the daemon, few packets of a fast transfer have a stamp.
    On,
    /// Always off.
    Off,
}

#[derive(Debug)]
pub(crate) struct Switch {
    setting: Gro,
    state: Mutex<State>,
    /// Whether GRO is off only until the hold ends. It spares a read the lock.
    is_held: AtomicBool,
    /// Counts down from [`TRUST`].
    trust: AtomicU32,
    /// Whether the last read had merged datagrams.
    is_merging: AtomicBool,
}

#[derive(Debug)]
struct State {
    sockets: Vec<Weak<Stamped>>,
    is_on: bool,
    votes: usize,
    last_vote: Instant,
}

impl Switch {
    pub(crate) fn new(setting: Gro) -> Self {
        let is_on = setting != Gro::Off;
        let state = State { sockets: Vec::new(), is_on, votes: 0, last_vote: Instant::now() };
        let (is_held, trust, is_merging) = Default::default();
        Self { setting, state: state.into(), is_held, trust, is_merging }
    }

    pub(crate) fn add(&self, socket: &Arc<Stamped>) {
        let mut state = self.state();
        socket.set_gro(state.is_on);
        state.sockets.retain(|socket| socket.strong_count() > 0);
        state.sockets.push(Arc::downgrade(socket));
    }

    pub(crate) fn read(&self) -> Read<'_> {
        Read { switch: self, answered: false, merged: false }
    }

    fn count(&self, is_cast: bool) {
        let mut state = self.state();
        state.votes = if is_cast { state.votes + 1 } else { state.votes - 1 };
        state.last_vote = Instant::now();
        self.is_held.store(state.votes == 0, Relaxed);
        state.set(false);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn set(&mut self, on: bool) {
        if std::mem::replace(&mut self.is_on, on) != on {
            self.sockets.iter().filter_map(Weak::upgrade).for_each(|socket| socket.set_gro(on));
            log::info!(
                "UDP GRO is {}",
                if on { "on again" } else { "off, so that socket timestamps serve a peer" }
            );
        }
    }
}

/// What one read of a socket has shown.
pub(crate) struct Read<'a> {
    switch: &'a Switch,
    answered: bool,
    merged: bool,
}

impl Read<'_> {
    #[inline]
    pub(crate) fn note_buffer(&mut self, is_merged: bool) {
        self.merged |= is_merged;
    }

    #[inline]
    pub(crate) fn note_stamps(&mut self, stamps: &[Option<Stamp>]) {
        self.answered |= stamps.iter().flatten().copied().any(survives_gro);
    }

    pub(crate) fn finish(self) {
        let Switch { is_held, trust, is_merging, .. } = self.switch;
        let left = if self.answered { TRUST } else { trust.load(Relaxed).saturating_sub(1) };
        trust.store(left, Relaxed);
        is_merging.store(self.merged, Relaxed);
        if is_held.load(Relaxed) {
            let mut state = self.switch.state();
            if state.votes == 0 && state.last_vote.elapsed() > HOLD {
                is_held.store(false, Relaxed);
                state.set(true);
            }
        }
    }
}

fn survives_gro(stamp: Stamp) -> bool {
    stamp.source != Source::Socket
}

/// The say of a connection whose peer asks for stamps. It ends when this is dropped.
#[derive(Debug)]
pub(crate) struct Vote {
    switch: Arc<Switch>,
    /// While the vote stands, when the rings last failed.
    missed: Option<Monotonic>,
    withdrawals: u32,
    /// Counts up to [`FUTILE`].
    futility: u32,
}

impl Vote {
    /// Where the rings have been silent, it is cast at once: the first flight would be merged too.
    pub(crate) fn new(switch: &Arc<Switch>) -> Option<Self> {
        (switch.setting == Gro::Auto && StampedSocket::IS_SUPPORTED).then(|| {
            let mut vote =
                Self { switch: switch.clone(), missed: None, withdrawals: 0, futility: 0 };
            vote.set((switch.trust.load(Relaxed) == 0).then(Monotonic::now));
            vote
        })
    }

    #[inline]
    pub(crate) fn on_packet(&mut self, stamp: Option<Stamp>) {
        match (stamp, self.missed) {
            (Some(_), None) => {}
            (Some(stamp), Some(missed)) if survives_gro(stamp) => {
                let patience = PATIENCE * (1 << self.withdrawals.min(MAX_DOUBLINGS));
                if stamp.time.saturating_duration_since(missed) > patience {
                    self.withdrawals = self.withdrawals.saturating_add(1);
                    self.set(None);
                }
            }
            (Some(stamp), Some(_)) => {
                (self.missed, self.futility) = (Some(stamp.time), self.futility.saturating_sub(1));
            }
            (None, _) if self.futility >= FUTILE => {}
            (None, _) => {
                self.futility += u32::from(!self.switch.is_merging.load(Relaxed));
                self.set((self.futility < FUTILE).then(Monotonic::now));
            }
        }
    }

    fn set(&mut self, missed: Option<Monotonic>) {
        if std::mem::replace(&mut self.missed, missed).is_some() != missed.is_some() {
            self.switch.count(missed.is_some());
        }
    }
}

impl Drop for Vote {
    fn drop(&mut self) {
        self.set(None);
    }
}

#[cfg(all(test, not(quicstamp_portable)))]
mod tests {
    use super::*;

    fn after(seconds: u64, source: Source) -> Option<Stamp> {
        let nanos = Monotonic::now().as_nanos() + seconds * 1_000_000_000;
        Some(Stamp::new(Monotonic::from_nanos(nanos), source))
    }

    #[test]
    fn rings_that_come_and_go_must_answer_for_ever_longer() {
        let switch = Arc::new(Switch::new(Gro::Auto));
        let mut vote = Vote::new(&switch).unwrap();
        let withdrawn = (0..10).map(|_| {
            vote.on_packet(None);
            vote.on_packet(after(5, Source::Xdp));
            switch.state().votes == 0
        });
        assert!(withdrawn.eq((0..10).map(|round| round < 4)));
        assert!(!switch.state().is_on);
    }

    #[test]
    fn a_vote_that_brings_no_stamps_is_withdrawn_for_good() {
        let switch = Arc::new(Switch::new(Gro::Auto));
        let mut vote = Vote::new(&switch).unwrap();
        for count in 1..3 * FUTILE {
            vote.on_packet(None);
            assert_eq!(switch.state().votes, usize::from(count < FUTILE));
        }
    }
}
