//! The binding to quinn, for servers and clients.
//!
//! It replaces the crypto configuration and the socket, and wraps the runtime. The `Endpoint` and
//! its `Connection`s are quinn's own.
//!
//! ```no_run
//! # async fn serve(tls: rustls::ServerConfig) -> Result<(), Box<dyn std::error::Error>> {
//! use quicstamp_quic::Timestamps;
//!
//! let binding = quicstamp_quic::quinn::Binding::default();
//! let config = quinn::ServerConfig::with_crypto(binding.server_crypto(tls)?);
//! let socket = std::net::UdpSocket::bind("[::]:4433")?;
//! let endpoint = binding.endpoint(quinn::EndpointConfig::default(), Some(config), socket)?;
//!
//! // From here on, ACKs carry stamps to every peer that asks. To see the peer's stamps:
//! let connection = endpoint.accept().await.ok_or("closed")?.await?;
//! let mut feed = connection.feed(1024).ok_or("not made through the binding")?;
//! while let Some(sample) = feed.next().await {
//!     println!("packet {} arrived at {:?}", sample.packet_number, sample.received);
//! }
//! # Ok(())
//! # }
//! ```

#[path = "stack/mod.rs"]
mod common;
mod controller;
mod self_paced;
mod socket;

use std::any::Any;
use std::sync::Arc;

use bytes::BytesMut;
use quinn as stack;
use quinn::crypto::rustls::HandshakeData;
use quinn::crypto::{CryptoError, PacketKey};
use quinn_proto as proto;

pub use self::common::Binding;
pub use self::self_paced::SelfPaced;
use crate::Config;
use crate::protection::key::Key;

type BoxedSocket = Arc<dyn stack::AsyncUdpSocket>;
type Cid<'a> = &'a stack::ConnectionId;
type This<'a, T> = Arc<T>;

/// quinn's error has no place for a cause.
fn transport_error(
    code: stack::TransportErrorCode,
    reason: String,
    _: Option<rustls::Error>,
) -> proto::TransportError {
    proto::TransportError { code, frame: None, reason }
}

fn handshake_data(
    tls: &rustls::CommonState,
    server_name: Option<String>,
    _: &Config,
) -> Box<dyn Any> {
    Box::new(HandshakeData { protocol: tls.alpn_protocol().map(Vec::from), server_name })
}

impl PacketKey for Key {
    fn encrypt(&self, number: u64, packet: &mut [u8], header_len: usize) {
        self.seal(0, number, packet, header_len);
    }

    fn decrypt(
        &self,
        number: u64,
        header: &[u8],
        payload: &mut BytesMut,
    ) -> Result<(), CryptoError> {
        self.open(0, number, header, payload).ok_or(CryptoError)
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
