//! One connection's extensions, between the stack and packet protection.
//!
//! The stack calls all of this under its connection's lock, one packet at a time. That is what
//! keeps the reserve steady from the start of a packet to its encryption.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::{BufMut, BytesMut};
use quicstamp_client::Stamp;
use quicstamp_proto::path_data::Wanted;
use quicstamp_proto::{AckFormat, Error, Extension, Level, Packet, Sample, Side};

use crate::binding::Shared;
use crate::feed::Outlet;
use crate::resume::sharing::Sharing;
use crate::{Feed, Sources, Traced, reach};

/// How long before its connection a packet may have arrived: 0-RTT waits for `accept`.
const BASIS_LEAD: Duration = Duration::from_secs(10);

/// Shared by a connection's keys, its TLS session and the application.
#[derive(Debug)]
pub(crate) struct Hook {
    state: Mutex<State>,
    /// Copies of the extension's, by level. The stack asks several times a packet.
    reserves: [AtomicUsize; 2],
    pub(crate) shared: Arc<Shared>,
    pub(crate) is_sharing: bool,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) extension: Extension,
    /// What the connection is to close with. The TLS session reports it.
    pub(crate) error: Option<Error>,
    /// The bytes of 1-RTT CRYPTO data that the stack has passed to TLS.
    pub(crate) crypto_offset: u64,
    pub(crate) sources: Sources,
    /// Present if BDP frames or congestion data are on.
    pub(crate) sharing: Option<Box<Sharing>>,
    /// Each with the one path that it wants.
    feeds: Vec<(Option<u32>, Outlet<Sample>)>,
    traces: Vec<Outlet<Traced>>,
}

impl Hook {
    /// Appends the extensions' transport parameters to the stack's. Only a client has a `server_name`.
    pub(crate) fn new(
        shared: &Arc<Shared>,
        server_name: Option<String>,
        params: &mut Vec<u8>,
    ) -> Arc<Self> {
        let now = Instant::now();
        let mut extension =
            Extension::new(&shared.config.extension, now.checked_sub(BASIS_LEAD).unwrap_or(now));
        extension.start(
            if server_name.is_some() { Side::Client } else { Side::Server },
            params,
            now,
        );
        let is_sharing = extension.exchange().is_some();
        let sharing = is_sharing.then(|| Sharing::new(shared, server_name, &mut extension).into());
        let state = State {
            extension,
            error: None,
            crypto_offset: 0,
            sources: Sources::default(),
            sharing,
            feeds: Vec::new(),
            traces: Vec::new(),
        };
        Arc::new(Self {
            state: Mutex::new(state),
            reserves: Default::default(),
            shared: shared.clone(),
            is_sharing,
        })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a change that may move the reserve. Only a call from the stack may do that.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        for level in [Level::ZeroRtt, Level::OneRtt] {
            self.reserves[level as usize].store(state.extension.reserve(level), Relaxed);
        }
        result
    }

    pub(crate) fn reserve(&self, level: Level) -> usize {
        if reach::wants_max_reserve() {
            return self.state().extension.max_reserve();
        }
        self.reserves[level as usize].load(Relaxed)
    }

    pub(crate) fn negotiate(&self, peer_params: &[u8]) {
        self.update(|state| {
            state.error = state.extension.negotiate(peer_params).err();
            state.update_collecting();
        });
    }

    pub(crate) fn on_send(&self, packet: Packet, payload: &mut [u8], size: usize) {
        self.update(|state| {
            state.extension.on_send(packet, payload, size, Instant::now);
            state.record(|format| Traced {
                sent: true,
                ..Traced::received(packet, payload, size, format, Instant::now())
            });
        });
    }

    pub(crate) fn on_receive(
        &self,
        packet: Packet,
        payload: &mut BytesMut,
        size: usize,
        stamp: Option<Stamp>,
    ) {
        self.update(|state| {
            state.sources.count(stamp.map(|stamp| stamp.source));
            let time = stamp.map(|stamp| stamp.time.into());
            state.record(|format| {
                Traced::received(packet, payload, size, format, time.unwrap_or_else(Instant::now))
            });
            let error = match state.extension.on_receive(packet, payload, time, Instant::now) {
                Ok(len) => {
                    payload.truncate(len);
                    return state.publish();
                }
                Err(error) => error,
            };
            // RFC 9000 prescribes PROTOCOL_VIOLATION for a packet without frames.
            payload.clear();
            if packet.level == Level::OneRtt {
                state.error.get_or_insert(error);
                put_crypto_frame(payload, state.crypto_offset);
            }
        });
    }

    /// The stack has dropped the connection.
    pub(crate) fn end(&self) {
        let mut state = self.state();
        (state.feeds, state.traces) = Default::default();
        state.sharing.iter_mut().for_each(|sharing| sharing.end());
    }
}

impl State {
    pub(crate) fn feed(&mut self, path: Option<u32>, capacity: usize) -> Feed {
        let (feed, outlet) = Feed::new(capacity);
        self.feeds.retain(|(_, outlet)| outlet.publish([]));
        self.feeds.push((path, outlet));
        self.extension.collect(true);
        feed
    }

    pub(crate) fn trace(&mut self, capacity: usize) -> Feed<Traced> {
        let (feed, outlet) = Feed::new(capacity);
        self.traces.push(outlet);
        feed
    }

    fn record(&mut self, packet: impl Fn(Option<AckFormat>) -> Traced) {
        if !self.traces.is_empty() {
            self.traces.retain(|outlet| outlet.publish([packet(self.extension.ack_format())]));
        }
    }

    pub(crate) fn on_new_path(&mut self, now: Instant) {
        self.sharing.iter_mut().for_each(|sharing| sharing.on_new_path(now));
        self.update_collecting();
    }

    fn update_collecting(&mut self) {
        let has_reader = self
            .extension
            .exchange()
            .is_some_and(|exchange| exchange.wanted() != Wanted::default());
        let measuring =
            has_reader && self.sharing.as_ref().is_some_and(|sharing| sharing.is_measuring());
        self.extension.collect(measuring || !self.feeds.is_empty());
    }

    fn publish(&mut self) {
        let samples = self.extension.take_samples();
        if let Some(sharing) = &mut self.sharing {
            sharing.on_receive(&self.extension, &samples);
        }
        if samples.is_empty() {
            return;
        }
        self.feeds.retain(|(path, outlet)| {
            let wanted = |sample: &Sample| path.is_none_or(|path| path == sample.path);
            outlet.publish(samples.iter().copied().filter(wanted))
        });
        self.update_collecting();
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
