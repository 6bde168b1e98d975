//! The binding to noq, for servers and clients. It is used as the one to quinn is.
//!
//! With multipath, each path has its own packet numbers and its own
//! [feed](crate::Timestamps::path_feed). That takes a [usual format](crate::AckFormat::USUAL): the
//! other formats have no PATH_ACK, so with them a multipath connection yields no samples.

#[cfg_attr(
    feature = "_quinn",
    expect(clippy::duplicate_mod, reason = "compiled once for each stack")
)]
#[path = "stack/mod.rs"]
mod common;
mod controller;
mod socket;

use bytes::BytesMut;
use noq as stack;
use noq::PathId;
use noq::crypto::{CryptoError, PacketKey};
use noq_proto as proto;
use noq_proto::coding::{Decodable, Encodable};
use quicstamp_proto::Level;

pub use self::common::Binding;
use crate::key::{Key, Stage};

type BoxedSocket = Box<dyn stack::AsyncUdpSocket>;
type Cid<'a> = stack::ConnectionId;
type This<'a, T> = &'a T;

/// What a connection's `handshake_data()` holds. It stands in for noq's type of the same name and
/// fields, which no other crate can build.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HandshakeData {
    /// The application protocol.
    pub protocol: Option<Vec<u8>>,
    /// The name that the client asked for. Only a server has it.
    pub server_name: Option<String>,
    /// The key exchange.
    pub negotiated_key_exchange_group: Option<rustls::NamedGroup>,
}

/// A path's id as the number that samples and feeds use.
pub fn path_number(id: PathId) -> u32 {
    // noq shows the number only on the wire.
    let mut wire = [0; 8];
    id.encode(&mut &mut wire[..]);
    stack::VarInt::decode(&mut &wire[..]).map_or(u32::MAX, |number| number.into_inner() as u32)
}

fn transport_error(code: stack::TransportErrorCode, reason: String) -> proto::TransportError {
    proto::TransportError::new(code, reason)
}

fn handshake_data(tls: &rustls::CommonState, server_name: Option<String>) -> HandshakeData {
    HandshakeData {
        protocol: tls.alpn_protocol().map(Vec::from),
        server_name,
        negotiated_key_exchange_group: tls
            .negotiated_key_exchange_group()
            .map(|group| group.name()),
    }
}

impl PacketKey for Key {
    fn encrypt(&self, path: PathId, number: u64, packet: &mut [u8], header_len: usize) {
        self.seal(path_number(path), number, packet, header_len);
        if let Some(hook) = self.hook.as_ref().filter(|_| self.stage != Stage::Data(Level::OneRtt))
        {
            hook.update(|state| state.extension.on_long_header(packet.len()));
        }
    }

    fn decrypt(
        &self,
        path: PathId,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Result<(), CryptoError> {
        if let Some(hook) = &self.hook {
            hook.update(|state| state.extension.on_datagram_sent());
        }
        self.open(path_number(path), number, header, payload).ok_or(CryptoError)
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
