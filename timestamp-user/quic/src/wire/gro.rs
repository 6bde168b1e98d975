//! Decides whether a binding's sockets merge datagrams.
//!
//! A connection whose peer asks for stamps casts a [`Vote`] while it has a [`Need`].
//! GRO is off while any vote stands.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use quicstamp_client::{Need, Source, Stamp, StampedSocket};

/// The descriptor that tokio watches, to read with timestamps.
pub(crate) type Stamped = StampedSocket<Arc<tokio::net::UdpSocket>>;

/// How long GRO stays off after the last vote, for the next short connection.
const HOLD: Duration = Duration::from_secs(1);

/// After so many reads with no answer from the rings, they are not expected to answer.
const TRUST: u32 = 1024;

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
    need: Need,
}

impl Vote {
    pub(crate) fn new(switch: &Arc<Switch>) -> Option<Self> {
        (switch.setting == Gro::Auto && StampedSocket::IS_SUPPORTED).then(|| {
            let mut vote = Self { switch: switch.clone(), need: Need::default() };
            vote.change(|need| *need = Need::new(switch.trust.load(Relaxed) == 0));
            vote
        })
    }

    #[inline]
    pub(crate) fn on_packet(&mut self, stamp: Option<Stamp>) {
        match stamp {
            Some(stamp) => self.change(|need| need.on_stamps(stamp.source, 1, stamp.time)),
            None => {
                let is_merging = self.switch.is_merging.load(Relaxed);
                self.change(|need| need.on_misses(1, is_merging));
            }
        }
    }

    #[inline]
    fn change(&mut self, change: impl FnOnce(&mut Need)) {
        let stood = self.need.stands();
        change(&mut self.need);
        if self.need.stands() != stood {
            self.switch.count(!stood);
        }
    }
}

impl Drop for Vote {
    fn drop(&mut self) {
        self.change(|need| *need = Need::default());
    }
}
