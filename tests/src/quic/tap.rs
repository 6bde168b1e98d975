//! Wraps an end's keys, to log the packets that it sends and to tamper with them.

use std::any::Any;
use std::sync::{Arc, Mutex, OnceLock};

use bytes::BytesMut;
use quicstamp_proto::frame::Frame;
use quinn::crypto::{
    ClientConfig, CryptoError, ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey,
    ServerConfig, Session, UnsupportedVersion,
};
use quinn::{ConnectError, ConnectionId, Side};
use quinn_proto::TransportError;
use quinn_proto::transport_parameters::TransportParameters;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Initial,
    ZeroRtt,
    Handshake,
    OneRtt,
}

/// A packet of the application data space, as the stack wrote it.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    /// Which of the end's connections sent it, counted from 1.
    pub session: usize,
    pub level: Level,
    pub number: u64,
    pub size: usize,
    pub fingerprint: [u8; 8],
    pub elicits_ack: bool,
    pub ack_ranges: usize,
    pub reserve: usize,
}

/// A way in which a later release of the stack might treat `tag_len()`.
#[derive(Clone, Copy, Debug)]
pub enum Quirk {
    /// It asks, and leaves 16 bytes whatever it is told.
    LeavesNoRoom,
    /// It leaves the room, with old bytes in it.
    LeavesDirt,
    /// It asks once for each key.
    AsksOnce,
}

/// Gets a packet's plaintext, and tells whether it has done its work.
type Tamper = Box<dyn FnMut(Level, &mut [u8]) -> bool + Send>;

#[derive(Default)]
struct State {
    sent: Vec<Sent>,
    tamper: Option<Tamper>,
    sessions: usize,
    quirk: Option<Quirk>,
}

#[derive(Clone, Default)]
pub struct Tap(Arc<Mutex<State>>, usize);

impl Tap {
    pub(super) fn server(&self, inner: Arc<dyn ServerConfig>) -> Arc<dyn ServerConfig> {
        Arc::new(Tapped { inner, tap: self.clone() })
    }

    pub(super) fn client(&self, inner: Arc<dyn ClientConfig>) -> Arc<dyn ClientConfig> {
        Arc::new(Tapped { inner, tap: self.clone() })
    }

    pub fn sent(&self) -> Vec<Sent> {
        self.0.lock().unwrap().sent.clone()
    }

    /// Empties the log.
    pub fn take_sent(&self) -> Vec<Sent> {
        std::mem::take(&mut self.0.lock().unwrap().sent)
    }

    pub fn sessions(&self) -> usize {
        self.0.lock().unwrap().sessions
    }

    pub fn misbehave(&self, quirk: Quirk) {
        self.0.lock().unwrap().quirk = Some(quirk);
    }

    pub fn tamper(&self, tamper: impl FnMut(Level, &mut [u8]) -> bool + Send + 'static) {
        self.0.lock().unwrap().tamper = Some(Box::new(tamper));
    }

    /// Makes `frames` the end of the next packet of `level` that has room, behind PADDING.
    pub fn inject(&self, level: Level, frames: Vec<u8>) {
        self.tamper(move |packet_level, payload| {
            let Some(start) =
                payload.len().checked_sub(frames.len()).filter(|_| packet_level == level)
            else {
                return false;
            };
            payload.fill(0);
            payload[start..].copy_from_slice(&frames);
            true
        });
    }

    fn key(&self, level: Level, inner: Box<dyn PacketKey>) -> Box<dyn PacketKey> {
        Box::new(Tapped { inner: (level, inner, OnceLock::new()), tap: self.clone() })
    }

    fn keys(&self, level: Level, mut keys: Keys) -> Keys {
        keys.packet.local = self.key(level, keys.packet.local);
        keys
    }

    fn session(&self, session: Box<dyn Session>) -> Box<dyn Session> {
        let mut state = self.0.lock().unwrap();
        state.sessions += 1;
        Box::new(Tapped {
            inner: (Level::Handshake, session),
            tap: Self(self.0.clone(), state.sessions),
        })
    }
}

struct Tapped<T> {
    inner: T,
    tap: Tap,
}

impl PacketKey for Tapped<(Level, Box<dyn PacketKey>, OnceLock<usize>)> {
    fn encrypt(&self, number: u64, packet: &mut [u8], header_len: usize) {
        let (level, key) = (self.inner.0, &self.inner.1);
        let (size, trailer) = (packet.len(), self.tag_len());
        let (payload, room) = packet[header_len..].split_at_mut(size - header_len - trailer);
        let mut state = self.tap.0.lock().unwrap();
        if let Some(Quirk::LeavesDirt) = state.quirk {
            room.fill(0xee);
        }
        state.tamper.take_if(|tamper| tamper(level, payload));

        let (mut rest, mut elicits_ack, mut ack_ranges) = (&*payload, false, 0);
        while let Ok(Some(frame)) = Frame::parse(rest) {
            elicits_ack |= !matches!(frame.name, "PADDING" | "ACK" | "CONNECTION_CLOSE");
            ack_ranges += frame.ack.map_or(0, |ack| ack.ranges().count());
            rest = &rest[frame.bytes.len()..];
        }
        key.encrypt(number, packet, header_len);
        if matches!(level, Level::ZeroRtt | Level::OneRtt) {
            let fingerprint = *packet.last_chunk().unwrap();
            state.sent.push(Sent {
                session: self.tap.1,
                level,
                number,
                size,
                fingerprint,
                elicits_ack,
                ack_ranges,
                reserve: trailer - 16,
            });
        }
    }

    fn decrypt(
        &self,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Result<(), CryptoError> {
        self.inner.1.decrypt(number, header, payload)
    }

    fn tag_len(&self) -> usize {
        let (_, key, first) = &self.inner;
        let quirk = self.tap.0.lock().unwrap().quirk;
        match quirk {
            Some(Quirk::LeavesNoRoom) => key.tag_len().min(16),
            Some(Quirk::AsksOnce) => *first.get_or_init(|| key.tag_len()),
            _ => key.tag_len(),
        }
    }

    fn confidentiality_limit(&self) -> u64 {
        self.inner.1.confidentiality_limit()
    }

    fn integrity_limit(&self) -> u64 {
        self.inner.1.integrity_limit()
    }
}

/// The level is that of the next keys.
impl Session for Tapped<(Level, Box<dyn Session>)> {
    fn initial_keys(&self, id: &ConnectionId, side: Side) -> Keys {
        self.tap.keys(Level::Initial, self.inner.1.initial_keys(id, side))
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        let (header, packet) = self.inner.1.early_crypto()?;
        Some((header, self.tap.key(Level::ZeroRtt, packet)))
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        let keys = self.inner.1.write_handshake(out)?;
        Some(self.tap.keys(std::mem::replace(&mut self.inner.0, Level::OneRtt), keys))
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        let KeyPair { local, remote } = self.inner.1.next_1rtt_keys()?;
        Some(KeyPair { local: self.tap.key(Level::OneRtt, local), remote })
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        self.inner.1.handshake_data()
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        self.inner.1.peer_identity()
    }

    fn early_data_accepted(&self) -> Option<bool> {
        self.inner.1.early_data_accepted()
    }

    fn is_handshaking(&self) -> bool {
        self.inner.1.is_handshaking()
    }

    fn read_handshake(&mut self, data: &[u8]) -> Result<bool, TransportError> {
        self.inner.1.read_handshake(data)
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        self.inner.1.transport_parameters()
    }

    fn is_valid_retry(&self, id: &ConnectionId, header: &[u8], payload: &[u8]) -> bool {
        self.inner.1.is_valid_retry(id, header, payload)
    }

    fn export_keying_material(
        &self,
        out: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        self.inner.1.export_keying_material(out, label, context)
    }
}

impl ClientConfig for Tapped<Arc<dyn ClientConfig>> {
    fn start_session(
        self: Arc<Self>,
        version: u32,
        name: &str,
        params: &TransportParameters,
    ) -> Result<Box<dyn Session>, ConnectError> {
        Ok(self.tap.session(self.inner.clone().start_session(version, name, params)?))
    }
}

impl ServerConfig for Tapped<Arc<dyn ServerConfig>> {
    fn initial_keys(&self, version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        self.inner.initial_keys(version, id)
    }

    fn retry_tag(&self, version: u32, id: &ConnectionId, packet: &[u8]) -> [u8; 16] {
        self.inner.retry_tag(version, id, packet)
    }

    fn start_session(
        self: Arc<Self>,
        version: u32,
        params: &TransportParameters,
    ) -> Box<dyn Session> {
        self.tap.session(self.inner.clone().start_session(version, params))
    }
}
