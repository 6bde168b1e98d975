//! Packet protection with the hook inside.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::BytesMut;
use quicstamp_proto::{Extension, Level, Packet, Place};
use rustls::quic::PacketKey;

use crate::connection::hook::{Hook, Reserves};
use crate::connection::scope::{self, Occasion};
use crate::protection::trailer::Trailer;

/// Handshake packets keep this much free, and it stays PADDING. All their frames have a length, so
/// they show beyond doubt whether the stack heeds a reserve, before any data depends on it.
const TRIAL_RESERVE: usize = 1;

/// Which packets a key protects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Initial,
    Handshake,
    Data(Level),
}

/// A packet key for one direction.
pub(crate) struct Key {
    pub(crate) inner: Box<dyn PacketKey>,
    /// Absent from Initial keys that belong to no connection yet.
    pub(crate) hook: Option<Arc<Hook>>,
    pub(crate) stage: Stage,
    /// The reserve that the stack was told last, and so has left in the packet that it seals next.
    told: AtomicUsize,
    tag_len: usize,
}

impl Key {
    pub(crate) fn new(inner: Box<dyn PacketKey>, hook: Option<Arc<Hook>>, stage: Stage) -> Self {
        Self { tag_len: inner.tag_len(), inner, hook, stage, told: 0.into() }
    }

    /// What the stack is to leave free behind its frames: the reserve, and the real tag.
    #[inline]
    pub(crate) fn trailer_len(&self) -> usize {
        let reserve = match (self.hook.as_ref().filter(|hook| hook.trusts_stack()), self.stage) {
            (Some(hook), Stage::Data(level)) => shown(hook, level),
            (Some(_), Stage::Handshake) => TRIAL_RESERVE,
            _ => 0,
        };
        self.told.store(reserve, Relaxed);
        self.tag_len + reserve
    }

    pub(crate) fn seal(&self, path: u32, number: u64, bytes: &mut [u8], header_len: usize) {
        let packet = match self.stage {
            Stage::Data(level) => Some(Packet { level, path, number }),
            _ => None,
        };
        if self.protect(packet, number, bytes, header_len).is_none() {
            // The stack sends the buffer regardless. To the peer this is a lost packet.
            bytes.iter_mut().skip(header_len).for_each(|byte| *byte = 0);
        }
        if let Some(hook) = &self.hook {
            scope::on_sealed(hook, packet, bytes);
        }
    }

    fn protect(
        &self,
        packet: Option<Packet>,
        number: u64,
        bytes: &mut [u8],
        header_len: usize,
    ) -> Option<()> {
        let size = bytes.len();
        let (header, rest) = bytes.split_at_mut_checked(header_len)?;
        let (payload, tag) = rest.split_at_mut(rest.len().checked_sub(self.tag_len)?);
        if let Some(hook) = &self.hook {
            let mut reserve = self.told.load(Relaxed);
            let trailer = Trailer::of(payload, reserve);
            if trailer != Trailer::Free {
                hook.distrust_stack();
                self.told.store(0, Relaxed);
                reserve = (trailer == Trailer::Frames).then_some(0)?;
            }
            if let Some(packet) = packet {
                hook.on_send((packet, scope::place()), payload, reserve, size, scope::batch_time);
            }
        }
        // Path 0 has the nonce of plain QUIC, and not every provider knows the other call.
        let computed = match packet.map_or(0, |packet| packet.path) {
            0 => self.inner.encrypt_in_place(number, header, payload),
            path => self.inner.encrypt_in_place_for_path(path, number, header, payload),
        };
        // By reference, here and below: to move so large a result stalls the CPU.
        tag.copy_from_slice(computed.as_ref().ok()?.as_ref());
        Some(())
    }

    /// Returns `None` if the packet is not authentic, or cannot be read beyond doubt.
    pub(crate) fn open(
        &self,
        path: u32,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Option<()> {
        let size = header.len() + payload.len();
        let tail = *payload.last_chunk()?;
        let opened = match path {
            0 => self.inner.decrypt_in_place(number, header, payload),
            _ => self.inner.decrypt_in_place_for_path(path, number, header, payload),
        };
        let len = opened.as_ref().ok()?.len();
        drop(opened);
        payload.truncate(len);
        match (&self.hook, self.stage) {
            (Some(hook), Stage::Data(level)) => {
                hook.on_receive(Packet { level, path, number }, payload, size, tail)?;
                scope::on_opened();
            }
            (hook, _) => {
                let verdict = match hook {
                    Some(hook) => hook.state().extension.on_handshake_packet(payload),
                    None => Extension::check_handshake_packet(payload),
                };
                // The only error here is PROTOCOL_VIOLATION, as it is for a packet without frames.
                verdict.unwrap_or_else(|_| payload.clear());
            }
        }
        Some(())
    }
}

/// The reserve that the stack is shown at this moment.
#[inline]
fn shown(hook: &Hook, level: Level) -> usize {
    let Reserves { least, first, later, whole } = &hook.reserves[level as usize];
    let (least, room) = match scope::occasion(hook) {
        Occasion::Packet(Place::First) => (least, first),
        Occasion::Packet(Place::Later) => (least, later),
        Occasion::Other => (least, least),
        Occasion::Unknown => (whole, whole),
        Occasion::Always => return hook.state().extension.max_reserve(),
    };
    let room = room.load(Relaxed);
    if room > least.load(Relaxed) {
        scope::on_shown();
    }
    room
}
