//! One connection's extensions, between the stack and packet protection.
//!
//! The stack calls all of this under its connection's lock, one packet at a time. That is what
//! keeps the reserve steady from the start of a packet to its encryption.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};
use quicstamp_proto::{AckFormat, Extension, Level, Packet, Place, Side};

use crate::connection::state::State;
use crate::shared::Shared;
use crate::{Obstacle, Traced};

/// How long before its connection a packet may have arrived: 0-RTT waits for `accept`.
const BASIS_LEAD: Duration = Duration::from_secs(10);

/// Copies of what the extension says about the reserve. The stack asks several times a packet.
#[derive(Debug, Default)]
pub(crate) struct Reserves {
    pub(crate) least: AtomicUsize,
    pub(crate) first: AtomicUsize,
    pub(crate) later: AtomicUsize,
    pub(crate) whole: AtomicUsize,
}

/// Shared by a connection's keys, its TLS session and the application.
#[derive(Debug)]
pub(crate) struct Hook {
    state: Mutex<State>,
    /// By level.
    pub(crate) reserves: [Reserves; 2],
    has_turns: AtomicBool,
    trusts_stack: AtomicBool,
    /// Whether the last packet has yet to reach a socket of the binding's.
    pub(crate) is_unsent: AtomicBool,
    /// Whether the application has asked for a feed of target rates.
    pub(crate) announces_rate: AtomicBool,
    pub(crate) shared: Arc<Shared>,
    pub(crate) is_sharing: bool,
}

impl Hook {
    /// Appends the extensions' transport parameters to the stack's. Only a client has a `server_name`.
    pub(crate) fn new(
        shared: &Arc<Shared>,
        server_name: Option<String>,
        params: &mut Vec<u8>,
    ) -> Arc<Self> {
        let (now, trusts_stack) = (Instant::now(), !shared.distrusts_stack.load(Relaxed));
        let mut mute = quicstamp_proto::Config::default();
        mute.ack_format(AckFormat::ReceiveTs).max_timestamps(0);
        let config = if trusts_stack { &shared.config.extension } else { &mute };
        let mut extension = Extension::new(config, now.checked_sub(BASIS_LEAD).unwrap_or(now));
        let side = if server_name.is_some() { Side::Client } else { Side::Server };
        extension.start(side, params, now);

        let mut state = State::new(shared, server_name, extension);
        if !trusts_stack {
            state.obstacle = Some(Obstacle::Stack);
        }
        Arc::new(Self {
            is_sharing: state.sharing.is_some(),
            state: Mutex::new(state),
            reserves: Default::default(),
            has_turns: shared.has_runtime.load(Relaxed).into(),
            trusts_stack: trusts_stack.into(),
            is_unsent: false.into(),
            announces_rate: false.into(),
            shared: shared.clone(),
        })
    }

    #[inline]
    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a change that may move the reserve. Only a call from the stack may do that.
    #[inline]
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        for level in [Level::ZeroRtt, Level::OneRtt] {
            let (copy, extension) = (&self.reserves[level as usize], &state.extension);
            let whole = extension.reserve(level);
            // Nearly always a sender has nothing to tell.
            if whole > 0 || copy.whole.load(Relaxed) > 0 {
                copy.least.store(extension.least_reserve(level), Relaxed);
                copy.first.store(extension.reserve_at(level, Place::First), Relaxed);
                copy.later.store(extension.reserve_at(level, Place::Later), Relaxed);
                copy.whole.store(whole, Relaxed);
            }
        }
        result
    }

    #[inline]
    pub(crate) fn has_turns(&self) -> bool {
        self.has_turns.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_has_turns(&self, has_turns: bool) {
        self.has_turns.store(has_turns, Relaxed);
    }

    #[inline]
    pub(crate) fn trusts_stack(&self) -> bool {
        self.trusts_stack.load(Relaxed)
    }

    /// From now on the stack is shown no reserve, and its packets stay as they are.
    pub(crate) fn distrust_stack(&self) {
        self.trusts_stack.store(false, Relaxed);
        self.shared.distrusts_stack.store(true, Relaxed);
        self.state().obstruct(Obstacle::Stack);
    }

    pub(crate) fn negotiate(&self, peer_params: &[u8]) {
        self.update(|state| state.negotiate(&self.shared, peer_params));
    }

    #[inline]
    pub(crate) fn on_send(
        &self,
        (packet, place): (Packet, Option<Place>),
        payload: &mut [u8],
        reserve: usize,
        size: usize,
        now: impl Fn() -> Instant,
    ) {
        self.is_unsent.store(true, Relaxed);
        self.update(|state| {
            state.extension.set_place(place.unwrap_or(Place::First));
            state.extension.on_send_with(packet, payload, reserve, size, now);
            state.on_call_order(place.is_some());
            state.record(true, |format| Traced {
                sent: true,
                ..Traced::received(packet, payload, size, format, Instant::now())
            });
            state.end_if_closed();
        });
    }

    /// `tail` is how the packet ended before it was decrypted. Returns `None` if it is to be dropped.
    #[inline]
    pub(crate) fn on_receive(
        &self,
        packet: Packet,
        payload: &mut BytesMut,
        size: usize,
        tail: [u8; 8],
    ) -> Option<()> {
        self.update(|state| {
            if state.extension.must_drop(packet.level, payload) {
                return None;
            }
            let stamp = state.stamp(packet.level, &tail, self.is_unsent.load(Relaxed));
            let time = stamp.map(|stamp| stamp.time.into());
            state.record(false, |format| {
                Traced::received(packet, payload, size, format, time.unwrap_or_else(Instant::now))
            });
            match state.extension.on_receive(packet, payload, time, Instant::now) {
                Ok(len) => {
                    payload.truncate(len);
                    if state.extension.prompts_ack() && self.trusts_stack() {
                        put_immediate_ack(payload);
                    }
                    state.publish();
                    state.end_if_closed();
                }
                Err(error) => {
                    // RFC 9000 prescribes PROTOCOL_VIOLATION for a packet without frames.
                    payload.clear();
                    if packet.level == Level::OneRtt {
                        state.error.get_or_insert(error);
                        put_crypto_frame(payload, state.crypto_offset);
                    }
                }
            }
            Some(())
        })
    }
}

/// It goes first, since the last frame may have no length.
fn put_immediate_ack(payload: &mut BytesMut) {
    const IMMEDIATE_ACK: u8 = 0x1f;
    payload.put_u8(IMMEDIATE_ACK);
    payload.rotate_right(1);
}

/// Decryption cannot name an error, but reading TLS data can. One byte of CRYPTO data at the
/// stream's current offset makes the stack do that at once.
fn put_crypto_frame(payload: &mut BytesMut, offset: u64) {
    const CRYPTO: u8 = 0x06;
    const EIGHT_BYTE_INTEGER: u64 = 3 << 62;
    payload.put_u8(CRYPTO);
    payload.put_u64(EIGHT_BYTE_INTEGER | offset);
    payload.put_slice(&[1, 0]);
}
