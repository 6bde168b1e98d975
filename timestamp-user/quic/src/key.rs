//! Packet protection with the hook inside.

use std::sync::Arc;

use bytes::BytesMut;
use quicstamp_proto::{Extension, Level, Packet};
use rustls::quic::PacketKey;

use crate::hook::Hook;
use crate::reach;

/// A packet key for one direction.
pub(crate) struct Key {
    pub(crate) inner: Box<dyn PacketKey>,
    /// Absent from Initial keys that belong to no connection yet.
    pub(crate) hook: Option<Arc<Hook>>,
    /// Absent from Initial and Handshake keys, which only refuse the extensions' frames.
    pub(crate) level: Option<Level>,
}

impl Key {
    fn hooked(&self) -> Option<(&Arc<Hook>, Level)> {
        self.hook.as_ref().zip(self.level)
    }

    /// What the stack is to leave free behind its frames: the reserve, and the real tag.
    pub(crate) fn trailer_len(&self) -> usize {
        self.inner.tag_len() + self.hooked().map_or(0, |(hook, level)| hook.reserve(level))
    }

    pub(crate) fn seal(&self, path: u32, number: u64, packet: &mut [u8], header_len: usize) {
        let size = packet.len();
        let (header, rest) = packet.split_at_mut(header_len);
        let (payload, tag) = rest.split_at_mut(rest.len() - self.inner.tag_len());
        if let Some((hook, level)) = self.hooked() {
            hook.on_send(Packet { level, path, number }, payload, size);
        }
        // Path 0 has the nonce of plain QUIC, and not every provider knows the other call.
        let sealed = match path {
            0 => self.inner.encrypt_in_place(number, header, payload),
            _ => self.inner.encrypt_in_place_for_path(path, number, header, payload),
        };
        match sealed {
            Ok(computed) => tag.copy_from_slice(computed.as_ref()),
            // The stack sends the buffer regardless. To the peer this is a lost packet.
            Err(_) => payload.fill(0),
        }
        let hook = self.hooked().map(|(hook, _)| hook);
        reach::sealed(packet, hook.filter(|hook| hook.is_sharing && path == 0));
    }

    /// Returns `None` if the packet is not authentic.
    pub(crate) fn open(
        &self,
        path: u32,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Option<()> {
        let size = header.len() + payload.len();
        let stamp = self.hooked().and_then(|(hook, _)| hook.shared.handoff.get(payload));
        let opened = match path {
            0 => self.inner.decrypt_in_place(number, header, payload),
            _ => self.inner.decrypt_in_place_for_path(path, number, header, payload),
        };
        let len = opened.ok()?.len();
        payload.truncate(len);
        match self.hooked() {
            Some((hook, level)) => {
                hook.on_receive(Packet { level, path, number }, payload, size, stamp);
            }
            // The only error here is PROTOCOL_VIOLATION, as it is for a packet without frames.
            None if Extension::check_handshake_packet(payload).is_err() => payload.clear(),
            None => {}
        }
        Some(())
    }
}
