//! What a connection's `handshake_data()` holds.
//!
//! Only noq can build its own type for that, but anyone can change its fields. So one of noq's
//! sessions, which never meets a peer, reads a ClientHello and then hands out blanks.

use std::any::Any;
use std::sync::{Arc, LazyLock};

use noq::Side;
use noq::crypto::rustls::{self as stock, QuicServerConfig};
use noq::crypto::{ServerConfig as _, Session};
use noq_proto::transport_parameters::TransportParameters;
use rustls::quic::{ClientConnection, Version};
use rustls::sign::{CertifiedKey, Signer, SigningKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, SignatureAlgorithm, SignatureScheme};

use super::common::stock::provider;
use crate::Config;
use crate::protection::tls;

static BLANKS: LazyLock<Option<Box<dyn Session>>> = LazyLock::new(greeted_session);

/// What a connection's `handshake_data()` holds, unless [`Config::stock_handshake_data`] asks for
/// noq's type of the same name and fields.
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

pub(super) fn handshake_data(
    tls: &rustls::CommonState,
    server_name: Option<String>,
    config: &Config,
) -> Box<dyn Any> {
    let protocol = tls.alpn_protocol().map(Vec::from);
    let group = tls.negotiated_key_exchange_group().map(|group| group.name());
    let blank = || BLANKS.as_ref()?.handshake_data()?.downcast::<stock::HandshakeData>().ok();
    match config.stock_handshake_data.then(blank).flatten() {
        Some(mut data) => {
            (data.protocol, data.server_name) = (protocol, server_name);
            data.negotiated_key_exchange_group = group;
            data
        }
        None => {
            Box::new(HandshakeData { protocol, server_name, negotiated_key_exchange_group: group })
        }
    }
}

fn greeted_session() -> Option<Box<dyn Session>> {
    let client = ClientConfig::builder_with_provider(provider());
    let client = client.with_protocol_versions(&[&rustls::version::TLS13]).ok()?;
    let client = client.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
    let (name, mut hello) = ("localhost".try_into().ok()?, Vec::new());
    ClientConnection::new(client.into(), Version::V1, name, Vec::new()).ok()?.write_hs(&mut hello);

    let mut server = tls::blank_server(provider()).ok()?;
    let identity = CertifiedKey::new(vec![vec![0].into()], Arc::new(NoKey));
    server.cert_resolver = Arc::new(SingleCertAndKey::from(identity));
    let params = TransportParameters::read(Side::Server, &mut &[0_u8; 0][..]).ok()?;
    let mut session = QuicServerConfig::try_from(server).ok()?.start_session(1, &params);
    session.read_handshake(&hello).ok()?;
    Some(session)
}

/// Signs an answer that is never sent.
#[derive(Debug)]
struct NoKey;

impl SigningKey for NoKey {
    fn choose_scheme(&self, _: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        Some(Box::new(Self))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ED25519
    }
}

impl Signer for NoKey {
    fn sign(&self, _: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        Ok(Vec::new())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}
