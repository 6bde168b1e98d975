//! What this thread is doing for which connection.
//!
//! No stack links a connection's keys, controller and socket. But all calls within one poll of its
//! driver, a *turn*, are that connection's. These thread-locals carry what their signatures cannot.
//!
//! An endpoint with another runtime has no turns. There only the last packet is known.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, Weak};
use std::time::Instant;

use quicstamp_proto::{Packet, Place};

use crate::connection::hook::Hook;

/// The exporter label that asks for the hook. It never reaches TLS.
const LABEL: &[u8] = b"quicstamp: reach the packet hook";

thread_local! {
    // These have no destructor, which makes them much cheaper to reach.
    static TURN: Cell<Option<Turn>> = const { Cell::new(None) };
    /// Whose turn it is. Without this a [`Turn`] fits in a register.
    static DRIVER: Cell<usize> = const { Cell::new(0) };
    /// See [`batch_time`].
    static CLOCK: Cell<Option<Instant>> = const { Cell::new(None) };
    static SCOPE: Scope = const {
        Scope {
            hook: RefCell::new(Weak::new()),
            sealed: Cell::new(None),
            question: Cell::new(Question::None),
        }
    };
}

struct Scope {
    /// Whose keys have sealed last. A turn begins with its own connection's, once that is known.
    hook: RefCell<Weak<Hook>>,
    sealed: Cell<Option<Sealed>>,
    question: Cell<Question>,
}

/// What the application is asking through one of the stack's methods.
#[derive(Default)]
enum Question {
    #[default]
    None,
    LargestReserve,
    Answered(Arc<Hook>),
}

/// One poll of a connection's driver.
#[derive(Clone, Copy, Default)]
pub(crate) struct Turn {
    step: Step,
    /// Whether the driver has asked a socket of the binding's for its batch size, now and last time.
    has_asked: bool,
    had_asked: bool,
    /// Whether the turn has sealed a packet of application data.
    has_sealed: bool,
    /// Whether the stack is to see no more than the least reserve.
    is_bare: bool,
    /// Whether the stack has seen more than that since its last packet.
    pub(crate) is_holding: bool,
    /// Whether the driver has asked for another turn.
    pub(crate) is_woken: bool,
    /// Whether the driver has built packets and sent them through a socket of a binding's.
    pub(crate) has_sent: bool,
}

/// A driver reads packets, looks at the clock, asks for the batch size, builds packets, and looks at
/// the clock again. It may see the reserve only while it builds: at other times it would drop the
/// datagrams that do not fit beside it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Step {
    #[default]
    Reading,
    /// It has looked at the clock, and the question is expected.
    Ready,
    Building,
    Done,
}

impl Turn {
    /// The same driver's next.
    pub(crate) fn next(self, is_bare: bool) -> Self {
        Self { had_asked: self.has_asked, is_bare, ..Self::default() }
    }
}

/// What the stack is asking about, when it asks for a packet's overhead.
#[derive(Clone, Copy)]
pub(crate) enum Occasion {
    /// A packet that it is building.
    Packet(Place),
    /// The size of a datagram, or a packet that is to have no reserve.
    Other,
    /// Either, on an endpoint that has no turns.
    Unknown,
    /// The size of a datagram that will always fit.
    Always,
}

/// The last packet. The stack encrypts it, tells the path's controller, and sends it.
#[derive(Clone, Copy)]
struct Sealed {
    packet: Packet,
    fingerprint: [u8; 8],
    /// Outside a turn, when it was encrypted.
    time: Option<Instant>,
    /// A packet that probes another address is told to no controller.
    is_on_path: bool,
}

#[inline]
fn change(change: impl FnOnce(&mut Turn)) {
    if let Some(mut turn) = TURN.get() {
        change(&mut turn);
        TURN.set(Some(turn));
    }
}

/// Runs `poll` as a turn of `driver`, and returns how that ended. `hook` learns whose driver it is.
pub(crate) fn turn<T>(
    driver: usize,
    hook: &mut Weak<Hook>,
    turn: Turn,
    poll: impl FnOnce() -> T,
) -> (T, Turn) {
    /// Also after a panic, nothing of a turn is left for the next task.
    struct Exchange<'a>(&'a Scope, &'a mut Weak<Hook>, Option<Turn>, usize);
    impl Exchange<'_> {
        fn swap(&mut self) {
            (self.2, self.3) = (TURN.replace(self.2), DRIVER.replace(self.3));
            std::mem::swap(&mut *self.0.hook.borrow_mut(), self.1);
            self.0.sealed.set(None);
            CLOCK.set(None);
        }
    }
    impl Drop for Exchange<'_> {
        fn drop(&mut self) {
            self.swap();
        }
    }

    SCOPE.with(|scope| {
        let mut exchange = Exchange(scope, hook, Some(turn), driver);
        exchange.swap();
        (poll(), TURN.get().unwrap_or(turn))
    })
}

/// The stack has looked at the clock.
pub(crate) fn on_clock(now: Instant) {
    change(|turn| {
        CLOCK.set(Some(now));
        // A look can also come among the reading. The question for the batch size is the surer sign,
        // but a wrapper around the socket need not pass it on.
        turn.step = match turn.step {
            Step::Reading | Step::Ready if turn.had_asked => Step::Ready,
            Step::Reading => Step::Building,
            _ => Step::Done,
        };
    });
}

/// The stack has asked how many packets it may send in one call.
pub(crate) fn on_batch_size() {
    change(|turn| (turn.step, turn.has_asked) = (Step::Building, true));
}

pub(crate) fn on_wake(driver: usize) {
    change(|turn| turn.is_woken |= DRIVER.get() == driver);
}

/// A packet has come in, and may have made an ACK due.
#[inline]
pub(crate) fn on_opened() {
    change(|turn| turn.is_bare = false);
}

/// The stack has seen more than the least reserve, and may hold a datagram back for it.
pub(crate) fn on_shown() {
    change(|turn| turn.is_holding = true);
}

/// Where a packet that is being sealed stands in its turn. It has no place if it comes at another
/// step than it should. Without turns each packet is a first.
#[inline]
pub(crate) fn place() -> Option<Place> {
    match TURN.get() {
        Some(Turn { step: Step::Reading | Step::Done, .. }) => None,
        Some(Turn { has_sealed: true, .. }) => Some(Place::Later),
        _ => Some(Place::First),
    }
}

/// Why the stack asks at this moment for the overhead of a packet of `hook`.
#[inline]
pub(crate) fn occasion(hook: &Hook) -> Occasion {
    match (TURN.get(), place()) {
        (Some(Turn { step: Step::Building, is_bare: false, .. }), Some(place)) => {
            Occasion::Packet(place)
        }
        (Some(_), _) => Occasion::Other,
        (None, _) => outside_turns(hook),
    }
}

#[inline(never)]
fn outside_turns(hook: &Hook) -> Occasion {
    SCOPE.with(|scope| match scope.question.take() {
        Question::LargestReserve => {
            scope.question.set(Question::LargestReserve);
            Occasion::Always
        }
        _ if hook.has_turns() => Occasion::Other,
        _ => Occasion::Unknown,
    })
}

/// A time for the packets that are being sealed, until the socket gives them their true one.
///
/// A turn is short, so this is the time of its last batch, or of its beginning.
#[inline]
pub(crate) fn batch_time() -> Instant {
    let time = CLOCK.get().unwrap_or_else(Instant::now);
    CLOCK.set(TURN.get().and(Some(time)));
    time
}

/// Reads the clock anew, so that no later packet has an earlier time.
pub(crate) fn new_batch() -> Instant {
    CLOCK.set(None);
    batch_time()
}

/// Notes the `bytes` that a key of `hook` has encrypted, with their name if they are application data.
#[inline]
pub(crate) fn on_sealed(hook: &Arc<Hook>, packet: Option<Packet>, bytes: &[u8]) {
    SCOPE.with(|scope| {
        let is_turn = TURN.get().is_some();
        hook.set_has_turns(is_turn);
        if scope.hook.borrow().as_ptr() != Arc::as_ptr(hook) {
            scope.hook.replace(Arc::downgrade(hook));
        }
        scope.sealed.set(packet.zip(bytes.last_chunk()).map(|(packet, &fingerprint)| {
            change(|turn| (turn.has_sealed, turn.is_holding) = (true, false));
            Sealed { packet, fingerprint, time: (!is_turn).then(Instant::now), is_on_path: false }
        }));
    });
}

/// For a controller that is told of a batch, begun at `now` and ending in packet `number`. Returns
/// that packet's hook and path, if they are `wanted`.
pub(crate) fn sender(now: Instant, number: u64, wanted: bool) -> Option<(Arc<Hook>, u32)> {
    SCOPE.with(|scope| {
        // Outside a turn, a packet from before the batch is another connection's.
        let sealed = scope.sealed.take().filter(|sealed| {
            sealed.packet.number == number && sealed.time.is_none_or(|time| time > now)
        })?;
        scope.sealed.set(Some(Sealed { is_on_path: true, ..sealed }));
        Some((wanted.then(|| scope.hook.borrow().upgrade())??, sealed.packet.path))
    })
}

/// For a socket that is given `datagrams`. Returns their hook, their path, and whether a
/// controller has counted them.
pub(crate) fn transmitter(datagrams: &[u8]) -> Option<(Arc<Hook>, u32, bool)> {
    SCOPE.with(|scope| {
        change(|turn| turn.has_sent |= turn.step == Step::Building);
        let sealed =
            scope.sealed.take().filter(|sealed| datagrams.ends_with(&sealed.fingerprint))?;
        Some((scope.hook.borrow().upgrade()?, sealed.packet.path, sealed.is_on_path))
    })
}

/// What [`transmitter`] needs to know of a batch, kept while the socket is full.
pub(crate) struct Unsent(Weak<Hook>, Option<Sealed>);

impl Unsent {
    pub(crate) fn last() -> Self {
        SCOPE.with(|scope| Self(scope.hook.borrow().clone(), scope.sealed.get()))
    }

    pub(crate) fn restore(self) {
        SCOPE.with(|scope| {
            scope.hook.replace(self.0);
            scope.sealed.set(self.1);
        });
    }
}

/// Finds the hook of the connection on which `export` exports keying material under a label.
pub(crate) fn hook(export: impl FnOnce(&[u8])) -> Option<Arc<Hook>> {
    match ask(Question::None, || export(LABEL)).1 {
        Question::Answered(hook) => Some(hook),
        _ => None,
    }
}

/// The session's side of [`hook`]. Tells whether the label was ours.
pub(crate) fn answer(label: &[u8], hook: &Arc<Hook>) -> bool {
    if label == LABEL {
        SCOPE.with(|scope| scope.question.set(Question::Answered(hook.clone())));
    }
    label == LABEL
}

/// Runs `query` while keys on this thread claim the largest reserve that they ever will.
pub(crate) fn with_largest_reserve<T>(query: impl FnOnce() -> T) -> T {
    ask(Question::LargestReserve, query).0
}

fn ask<T>(question: Question, call: impl FnOnce() -> T) -> (T, Question) {
    struct Reset<'a>(&'a Scope);
    impl Drop for Reset<'_> {
        fn drop(&mut self) {
            self.0.question.take();
        }
    }
    SCOPE.with(|scope| {
        let _reset = Reset(scope);
        scope.question.set(question);
        (call(), scope.question.take())
    })
}
