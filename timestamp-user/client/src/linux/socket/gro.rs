//! Turns `UDP_GRO` off without losing a datagram.
//!
//! The kernel tells a merged buffer's segment size only if the option is on when it is read. A
//! buffer that was queued before the option went off would pass for one long datagram. So the option
//! goes off only between reads, and on again for each read that may still meet such a buffer.
//!
//! The option is the socket's, so it stays on while another process reads that too.
//!
//! No lock is held through a read, which may block, or never return.

use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::time::ClockId;

use super::buffer::Buffer;
use super::head::Head;
use super::presence::Presence;
use super::sys;
use crate::system::clock::read_nanos;

/// For so many nanoseconds another CPU may still queue a buffer that it had admitted before.
const STRAGGLING: i64 = 10_000_000;

/// That takes a microsecond unless the CPU is stopped. Where such a buffer could not be told from
/// others, the socket is watched for this long instead.
const SETTLING: Duration = Duration::from_micros(100);

#[derive(Debug)]
pub(super) struct Gro {
    state: Mutex<State>,
    /// Each read holds a reference.
    readers: Arc<()>,
    buffer: Buffer,
    presence: Presence,
}

#[derive(Debug, Default)]
struct State {
    phase: Phase,
    wanted: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// The option is the program's own, or the kernel has none.
    #[default]
    Untouched,
    On,
    /// Off since this wall-clock time. A buffer with a later timestamp is not merged.
    Draining(i64),
    Off,
}

/// The right to read once. The option stays on for as long as it is held.
#[doc(hidden)]
#[derive(Debug)]
pub struct Turn {
    /// The most buffers to take.
    pub most: usize,
    /// Whether the option is on only for this read.
    is_reprieve: bool,
    _reading: Arc<()>,
}

/// A socket, and a way to look at its next buffer.
pub(super) type Queue<'a> = (BorrowedFd<'a>, &'a dyn Fn() -> Head);

impl Gro {
    pub(super) fn new(socket: BorrowedFd<'_>) -> Self {
        let (state, readers, buffer) = Default::default();
        Self { state, readers, buffer, presence: Presence::announce(socket) }
    }

    pub(super) fn set(&self, queue @ (socket, _): Queue<'_>, on: bool) {
        let mut state = self.state();
        if state.wanted == Some(on) {
            return;
        }
        if !on && let Err(error) = self.buffer.enlarge(socket) {
            log::warn!("cannot enlarge the socket's buffer ({error}); it holds less without GRO");
        }
        if state.phase == Phase::Untouched {
            // A kernel that cannot tell may have it on.
            let was_off = sys::has_gro(socket) == Some(false);
            state.phase = if was_off || on { Phase::Off } else { Phase::On };
        }
        state.wanted = Some(on);
        self.follow(&mut state, queue);
    }

    fn follow(&self, state: &mut State, queue @ (socket, head): Queue<'_>) {
        match (state.phase, state.wanted) {
            (Phase::Off | Phase::Draining(_), Some(true)) => state.turn_on(socket),
            (Phase::On, Some(false))
                if Arc::strong_count(&self.readers) == 1 && !self.presence.has_company() =>
            {
                if sys::set_gro(socket, false).is_err() {
                    state.phase = Phase::Untouched;
                    return;
                }
                state.phase = Phase::Draining(wall_time());
                if !sys::has_timestamps(socket) || head() == Head::Error {
                    state.settle(queue);
                }
            }
            _ => {}
        }
    }

    /// Returns nothing while the socket is empty, and a merged buffer may yet come. A reader that
    /// `may_block` cannot be told that.
    pub(super) fn begin(
        &self,
        queue @ (socket, head): Queue<'_>,
        may_block: impl FnOnce() -> bool,
    ) -> Option<Turn> {
        let (mut state, mut most) = (self.state(), sys::BATCH);
        self.follow(&mut state, queue);
        if let Phase::Draining(since) = state.phase {
            let is_late = wall_time() > since + STRAGGLING;
            let head = match head() {
                Head::Empty if !is_late => may_block().then(|| state.settle(queue))?,
                Head::Error => state.settle(queue),
                head => head,
            };
            match head {
                Head::Empty | Head::Error => state.phase = Phase::Off,
                Head::Buffer(Some(time)) if time > since + STRAGGLING => state.phase = Phase::Off,
                Head::Buffer(Some(time)) if time > since => most = 1,
                Head::Buffer(_) | Head::Hidden => state.turn_on(socket),
            }
        }
        let is_reprieve = state.phase == Phase::On && state.wanted == Some(false);
        Some(Turn { most, is_reprieve, _reading: self.readers.clone() })
    }

    pub(super) fn end(&self, queue: Queue<'_>, turn: Turn) {
        if turn.is_reprieve {
            drop(turn);
            self.follow(&mut self.state(), queue);
        }
    }

    /// Whoever reads the socket next must be told the segments of what it still holds.
    pub(super) fn leave(&self, queue @ (socket, _): Queue<'_>) {
        let mut state = self.state();
        if matches!(state.phase, Phase::Draining(_)) && state.settle(queue) != Head::Empty {
            state.turn_on(socket);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn turn_on(&mut self, socket: BorrowedFd<'_>) {
        self.phase = if sys::set_gro(socket, true).is_ok() { Phase::On } else { Phase::Untouched };
    }

    /// Ends the draining if the socket stays empty for a moment, and else returns what has come.
    fn settle(&mut self, (_, head): Queue<'_>) -> Head {
        let start = Instant::now();
        loop {
            let is_over = start.elapsed() > SETTLING;
            match head() {
                Head::Empty | Head::Error if !is_over => {}
                Head::Empty | Head::Error => break self.phase = Phase::Off,
                head => return head,
            }
        }
        Head::Empty
    }
}

fn wall_time() -> i64 {
    read_nanos(ClockId::Realtime)
}
