//! quinn's packet keys over the shared hook.

use bytes::BytesMut;
use quinn::crypto::{CryptoError, KeyPair, Keys, PacketKey};

use crate::hook::{self, Key};

pub(super) fn wrap(
    keys: rustls::quic::Keys,
    packet_key: impl Fn(Box<dyn rustls::quic::PacketKey>) -> Box<dyn PacketKey>,
) -> Keys {
    let rustls::quic::Keys { local, remote } = keys;
    Keys {
        header: KeyPair { local: Box::new(local.header), remote: Box::new(remote.header) },
        packet: KeyPair { local: packet_key(local.packet), remote: packet_key(remote.packet) },
    }
}

/// The same keys from the peer's side.
pub(super) fn mirrored(Keys { header, packet }: Keys) -> Keys {
    Keys {
        header: KeyPair { local: header.remote, remote: header.local },
        packet: KeyPair { local: packet.remote, remote: packet.local },
    }
}

/// Makes Initial or Handshake keys refuse the extension's frames.
pub(super) fn checked(mut keys: Keys) -> Keys {
    keys.packet.remote = Box::new(Checked(keys.packet.remote));
    keys
}

impl PacketKey for Key {
    fn encrypt(&self, number: u64, packet: &mut [u8], header_len: usize) {
        self.seal(number, packet, header_len);
    }

    fn decrypt(
        &self,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Result<(), CryptoError> {
        self.open(number, header, payload).ok_or(CryptoError)
    }

    fn tag_len(&self) -> usize {
        self.trailer_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        self.inner.confidentiality_limit()
    }

    fn integrity_limit(&self) -> u64 {
        self.inner.integrity_limit()
    }
}

struct Checked(Box<dyn PacketKey>);

impl PacketKey for Checked {
    fn encrypt(&self, number: u64, packet: &mut [u8], header_len: usize) {
        self.0.encrypt(number, packet, header_len);
    }

    fn decrypt(
        &self,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Result<(), CryptoError> {
        self.0.decrypt(number, header, payload).map(|()| hook::check_handshake_packet(payload))
    }

    fn tag_len(&self) -> usize {
        self.0.tag_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        self.0.confidentiality_limit()
    }

    fn integrity_limit(&self) -> u64 {
        self.0.integrity_limit()
    }
}
