//! Packet protection with the extension inside.
//!
//! The stack calls all of this under its connection's lock, one packet at a time. That is what
//! keeps the reserve steady from the start of a packet to its encryption.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};
use quicstamp_client::Handoff;
use quicstamp_proto::{Error, Extension, Level};
use rustls::quic::PacketKey;
use tokio::sync::Notify;

use crate::binding::Shared;
use crate::reach;

/// How long before its connection a packet may have arrived: 0-RTT waits for `accept`.
const BASIS_LEAD: Duration = Duration::from_secs(10);

/// One connection's extension, shared by its keys, its TLS session and the application.
#[derive(Debug)]
pub(crate) struct Hook {
    state: Mutex<State>,
    /// A copy of the extension's, which the stack asks for several times a packet.
    reserve: AtomicUsize,
    handoff: Arc<Handoff>,
    /// Wakes feeds for new samples, and at the end.
    pub(crate) changed: Notify,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) extension: Extension,
    /// What the connection is to close with. The TLS session reports it.
    pub(crate) error: Option<Error>,
    /// The bytes of 1-RTT CRYPTO data that the stack has passed to TLS.
    pub(crate) crypto_offset: u64,
    pub(crate) feeds: usize,
    /// Whether the stack has dropped the connection.
    pub(crate) ended: bool,
}

impl Hook {
    pub(crate) fn new(shared: &Shared) -> Arc<Self> {
        let now = Instant::now();
        let extension =
            Extension::new(&shared.config.extension, now.checked_sub(BASIS_LEAD).unwrap_or(now));
        let state = State { extension, error: None, crypto_offset: 0, feeds: 0, ended: false };
        Arc::new(Self {
            state: Mutex::new(state),
            reserve: AtomicUsize::new(0),
            handoff: shared.handoff.clone(),
            changed: Notify::new(),
        })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn negotiate(&self, peer_params: &[u8]) {
        let mut state = self.state();
        state.error = state.extension.negotiate(peer_params).err();
        self.reserve.store(state.extension.reserve(), Relaxed);
    }

    fn reserve(&self, level: Level) -> usize {
        match level {
            _ if reach::wants_max_reserve() => self.state().extension.max_reserve(),
            Level::ZeroRtt => 0,
            Level::OneRtt => self.reserve.load(Relaxed),
        }
    }
}

/// A key for one direction of the application data space.
pub(crate) struct Key {
    pub(crate) inner: Box<dyn PacketKey>,
    pub(crate) hook: Arc<Hook>,
    pub(crate) level: Level,
}

impl Key {
    /// What the stack is to leave free behind its frames: the reserve, and the real tag.
    pub(crate) fn trailer_len(&self) -> usize {
        self.inner.tag_len() + self.hook.reserve(self.level)
    }

    pub(crate) fn seal(&self, number: u64, packet: &mut [u8], header_len: usize) {
        let size = packet.len();
        let (header, rest) = packet.split_at_mut(header_len);
        let (payload, tag) = rest.split_at_mut(rest.len() - self.inner.tag_len());
        {
            let extension = &mut self.hook.state().extension;
            extension.on_send(self.level, number, payload, size, Instant::now);
            self.hook.reserve.store(extension.reserve(), Relaxed);
        }
        match self.inner.encrypt_in_place(number, header, payload) {
            Ok(computed) => tag.copy_from_slice(computed.as_ref()),
            // The stack sends the buffer regardless. To the peer this is a lost packet.
            Err(_) => payload.fill(0),
        }
    }

    /// Returns `None` if the packet is not authentic.
    pub(crate) fn open(&self, number: u64, header: &[u8], payload: &mut BytesMut) -> Option<()> {
        let stamp = self.hook.handoff.get(payload).map(|stamp| stamp.time.into());
        let len = self.inner.decrypt_in_place(number, header, payload).ok()?.len();
        payload.truncate(len);

        let mut state = self.hook.state();
        let timestamps_before = state.extension.stats().timestamps_received;
        if let Err(error) =
            state.extension.on_receive(self.level, number, payload, stamp, Instant::now)
        {
            payload.clear();
            if self.level == Level::OneRtt {
                state.error.get_or_insert(error);
                put_crypto_frame(payload, state.crypto_offset);
            }
        }
        self.hook.reserve.store(state.extension.reserve(), Relaxed);
        if state.feeds > 0 && state.extension.stats().timestamps_received != timestamps_before {
            drop(state);
            self.hook.changed.notify_waiters();
        }
        Some(())
    }
}

/// Checks the plaintext of an Initial or a Handshake packet.
///
/// Before 1-RTT the extension's only error is PROTOCOL_VIOLATION, which is also what RFC 9000
/// prescribes for a packet without frames.
pub(crate) fn check_handshake_packet(payload: &mut BytesMut) {
    if Extension::check_handshake_packet(payload).is_err() {
        payload.clear();
    }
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
