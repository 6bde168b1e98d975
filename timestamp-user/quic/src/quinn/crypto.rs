//! quinn's crypto traits over the shared TLS session.

use std::any::Any;
use std::sync::Arc;

use quicstamp_proto::{ErrorCode, Level};
use quinn::crypto::rustls::{HandshakeData, QuicServerConfig};
use quinn::crypto::{
    self, ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey, ServerConfig as _,
    UnsupportedVersion,
};
use quinn::{ConnectError, ConnectionId, Side, TransportErrorCode};
use quinn_proto::TransportError;
use quinn_proto::transport_parameters::TransportParameters;
use rustls::pki_types::ServerName;
use rustls::quic::{Space, Version};

use super::keys::{self, checked};
use crate::Error;
use crate::binding::Shared;
use crate::tls::{self, Failure};

const CHECKED: &str = "the TLS configuration was checked when the binding took it";

pub(super) struct Server {
    shared: Arc<Shared>,
    tls: Arc<rustls::ServerConfig>,
    stock: Arc<QuicServerConfig>,
}

impl Server {
    pub(super) fn new(shared: Arc<Shared>, tls: Arc<rustls::ServerConfig>) -> Result<Self, Error> {
        // Starting a session cannot report an error, so try one now.
        tls::Session::server(&shared, tls.clone(), Version::V1, Vec::new()).map_err(Error::tls)?;
        let stock = Arc::new(tls.clone().try_into().map_err(Error::tls)?);
        Ok(Self { shared, tls, stock })
    }
}

impl crypto::ServerConfig for Server {
    fn initial_keys(&self, version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        tls::version(version).ok_or(UnsupportedVersion)?;
        self.stock.initial_keys(version, id).map(checked)
    }

    fn retry_tag(&self, version: u32, id: &ConnectionId, packet: &[u8]) -> [u8; 16] {
        self.stock.retry_tag(version, id, packet)
    }

    fn start_session(
        self: Arc<Self>,
        version: u32,
        params: &TransportParameters,
    ) -> Box<dyn crypto::Session> {
        // quinn starts no session for a version that `initial_keys` refused.
        let name = tls::version(version).unwrap_or(Version::V1);
        let tls = tls::Session::server(&self.shared, self.tls.clone(), name, encode(params))
            .expect(CHECKED);
        Box::new(Session { tls, version, stock: self.stock.clone() })
    }
}

pub(super) struct Client {
    shared: Arc<Shared>,
    tls: Arc<rustls::ClientConfig>,
    stock: Arc<QuicServerConfig>,
}

impl Client {
    pub(super) fn new(shared: Arc<Shared>, tls: Arc<rustls::ClientConfig>) -> Result<Self, Error> {
        // A name that no ticket is kept for, so the trial uses none up.
        let name = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
        tls::Session::client(&shared, tls.clone(), Version::V1, name, Vec::new())
            .map_err(Error::tls)?;
        let stock = tls::blank_server(&tls).map_err(Error::tls)?.try_into().map_err(Error::tls)?;
        Ok(Self { shared, tls, stock: Arc::new(stock) })
    }
}

impl crypto::ClientConfig for Client {
    fn start_session(
        self: Arc<Self>,
        version: u32,
        server_name: &str,
        params: &TransportParameters,
    ) -> Result<Box<dyn crypto::Session>, ConnectError> {
        let name = tls::version(version).ok_or(UnsupportedVersion)?;
        let server = ServerName::try_from(server_name.to_owned())
            .map_err(|_| ConnectError::InvalidServerName(server_name.into()))?;
        let tls =
            tls::Session::client(&self.shared, self.tls.clone(), name, server, encode(params))
                .expect(CHECKED);
        Ok(Box::new(Session { tls, version, stock: self.stock.clone() }))
    }
}

fn encode(params: &TransportParameters) -> Vec<u8> {
    let mut encoded = Vec::new();
    params.write(&mut encoded);
    encoded
}

struct Session {
    tls: tls::Session,
    version: u32,
    /// quinn's own code for Initial keys and Retry tags.
    stock: Arc<QuicServerConfig>,
}

impl crypto::Session for Session {
    fn initial_keys(&self, id: &ConnectionId, side: Side) -> Keys {
        let keys = self
            .stock
            .initial_keys(self.version, id)
            .expect("the session has begun in this version");
        checked(if side.is_client() { keys::mirrored(keys) } else { keys })
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        let (protocol, server_name) = self.tls.handshake_data()?;
        Some(Box::new(HandshakeData { protocol, server_name }))
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        Some(Box::new(self.tls.peer_certificates()?))
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        let (header, packet) = self.tls.early_keys()?;
        Some((Box::new(header), Box::new(packet)))
    }

    fn early_data_accepted(&self) -> Option<bool> {
        self.tls.early_data_accepted()
    }

    fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    fn read_handshake(&mut self, data: &[u8]) -> Result<bool, TransportError> {
        self.tls.read(data).map_err(|failure| match failure {
            Failure::Extension(error) => extension_error(error),
            Failure::Tls(alert, cause) => TransportError {
                code: alert
                    .map_or(TransportErrorCode::PROTOCOL_VIOLATION, TransportErrorCode::crypto),
                frame: None,
                reason: cause.to_string(),
            },
        })
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        let side = if self.tls.is_client() { Side::Client } else { Side::Server };
        let encoded = self.tls.peer_params().map_err(extension_error)?;
        Ok(encoded.map(|mut encoded| TransportParameters::read(side, &mut encoded)).transpose()?)
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        Some(match self.tls.write(out)? {
            (Space::ApplicationData, new) => {
                keys::wrap(new, |key| Box::new(self.tls.key(key, Level::OneRtt)))
            }
            (_, new) => checked(keys::wrap(new, |key| Box::new(key))),
        })
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        let [local, remote] = self.tls.next_keys()?;
        Some(KeyPair { local: Box::new(local), remote: Box::new(remote) })
    }

    fn is_valid_retry(&self, id: &ConnectionId, header: &[u8], payload: &[u8]) -> bool {
        // The tag's key is public, so the comparison has no secret to leak.
        payload.split_last_chunk().is_some_and(|(token, tag)| {
            self.stock.retry_tag(self.version, id, &[header, token].concat()) == *tag
        })
    }

    fn export_keying_material(
        &self,
        output: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        self.tls.export(output, label, context).ok_or(ExportKeyingMaterialError)
    }
}

fn extension_error(error: quicstamp_proto::Error) -> TransportError {
    let code = match error.code {
        ErrorCode::FrameEncoding => TransportErrorCode::FRAME_ENCODING_ERROR,
        ErrorCode::TransportParameter => TransportErrorCode::TRANSPORT_PARAMETER_ERROR,
        _ => TransportErrorCode::PROTOCOL_VIOLATION,
    };
    TransportError { code, frame: None, reason: error.reason.into() }
}
