//! The binding to noq, for servers and clients. It is used as the one to quinn is.
//!
//! ```
//! use quicstamp_quic::{Config, noq::Binding};
//!
//! let binding = Binding::new(Config::default().stock_handshake_data(true));
//! ```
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
mod handshake;
mod socket;

use std::sync::Arc;

use bytes::BytesMut;
use noq as stack;
use noq::PathId;
use noq::crypto::{CryptoError, PacketKey};
use noq_proto as proto;
use noq_proto::coding::{Decodable, Encodable};
use quicstamp_proto::Level;

pub use self::common::Binding;
pub use self::handshake::HandshakeData;
use self::handshake::handshake_data;
use crate::protection::key::{Key, Stage};

type BoxedSocket = Box<dyn stack::AsyncUdpSocket>;
type Cid<'a> = stack::ConnectionId;
type This<'a, T> = &'a T;

/// A path's id as the number that samples and feeds use.
pub fn path_number(id: PathId) -> u32 {
    // noq shows the number only on the wire.
    let mut wire = [0; 8];
    id.encode(&mut &mut wire[..]);
    stack::VarInt::decode(&mut &wire[..]).map_or(u32::MAX, |number| number.into_inner() as u32)
}

fn transport_error(
    code: stack::TransportErrorCode,
    reason: String,
    cause: Option<rustls::Error>,
) -> proto::TransportError {
    let mut error = proto::TransportError::new(code, reason);
    error.crypto = cause.map(|cause| Arc::new(cause) as _);
    error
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
