//! A TLS session over rustls that carries the extension's transport parameters.
//!
//! The stacks' own sessions neither take extra parameters nor show the peer's, so they cannot be
//! wrapped.

use std::sync::Arc;

use quicstamp_proto::Level;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::quic::{
    ClientConnection, Connection, HeaderProtectionKey, KeyChange, Keys, PacketKey, Secrets,
    ServerConnection, Space, Suite, Version,
};
use rustls::{CipherSuite, CommonState};

use crate::Config;
use crate::connection::hook::Hook;
use crate::connection::scope;
use crate::protection::key::{Key, Stage};
use crate::shared::Shared;

/// Why the handshake failed.
pub(crate) enum Failure {
    /// The TLS alert to send, if there is one, and the cause.
    Tls(Option<u8>, rustls::Error),
    Extension(quicstamp_proto::Error),
}

/// rustls's name for a QUIC version.
pub(crate) fn version(number: u32) -> Option<Version> {
    match number {
        1 | 0xff00_0021 | 0xff00_0022 => Some(Version::V1),
        0xff00_001d..=0xff00_0020 => Some(Version::V1Draft),
        _ => None,
    }
}

/// A server configuration with no certificate. It lends a client the stack's code for Retry tags,
/// which needs nothing from a session.
pub(crate) fn blank_server(
    provider: Arc<CryptoProvider>,
) -> Result<rustls::ServerConfig, rustls::Error> {
    Ok(rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(rustls::server::ResolvesServerCertUsingSni::new())))
}

/// The cipher suite of Initial packets.
pub(crate) fn initial_suite(provider: &CryptoProvider) -> Option<Suite> {
    let mut suites = provider.cipher_suites.iter();
    suites
        .find(|suite| suite.suite() == CipherSuite::TLS13_AES_128_GCM_SHA256)?
        .tls13()?
        .quic_suite()
}

pub(crate) struct Session {
    connection: Connection,
    hook: Arc<Hook>,
    /// The space whose CRYPTO data comes next.
    space: Space,
    next_secrets: Option<Secrets>,
    has_handshake_data: bool,
}

impl Session {
    pub(crate) fn client(
        shared: &Arc<Shared>,
        tls: Arc<rustls::ClientConfig>,
        version: Version,
        name: ServerName<'static>,
        params: Vec<u8>,
    ) -> Result<Self, rustls::Error> {
        let session = Self::new(shared, Some(name.to_str().into()), params, |params| {
            Ok(ClientConnection::new(tls, version, name, params)?.into())
        })?;
        if let Some(from_ticket) = session.connection.quic_transport_parameters() {
            session.hook.update(|state| state.extension.remember(from_ticket));
        }
        Ok(session)
    }

    pub(crate) fn server(
        shared: &Arc<Shared>,
        tls: Arc<rustls::ServerConfig>,
        version: Version,
        params: Vec<u8>,
    ) -> Result<Self, rustls::Error> {
        Self::new(shared, None, params, |params| {
            Ok(ServerConnection::new(tls, version, params)?.into())
        })
    }

    fn new(
        shared: &Arc<Shared>,
        server_name: Option<String>,
        mut params: Vec<u8>,
        start: impl FnOnce(Vec<u8>) -> Result<Connection, rustls::Error>,
    ) -> Result<Self, rustls::Error> {
        let hook = Hook::new(shared, server_name, &mut params);
        let connection = start(params)?;
        Ok(Self {
            connection,
            hook,
            space: Space::Initial,
            next_secrets: None,
            has_handshake_data: false,
        })
    }

    pub(crate) fn is_client(&self) -> bool {
        matches!(self.connection, Connection::Client(_))
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Takes CRYPTO data, and tells whether [`handshake_data`](Self::handshake_data) has appeared.
    pub(crate) fn read(&mut self, data: &[u8]) -> Result<bool, Failure> {
        self.check().map_err(Failure::Extension)?;
        // A server has its 1-RTT keys a flight before the client's Handshake data ends.
        if !self.is_handshaking() {
            self.space = Space::ApplicationData;
            self.hook.state().crypto_offset += data.len() as u64;
        }
        if let Err(error) = self.connection.read_hs_in_space(data, self.space) {
            return Err(Failure::Tls(self.connection.alert().map(u8::from), error));
        }
        let known = self.connection.alpn_protocol().is_some()
            || self.server_name().is_some()
            || !self.is_handshaking();
        Ok(known && !std::mem::replace(&mut self.has_handshake_data, true))
    }

    /// Appends CRYPTO data to send, and returns the next keys if it ends a space.
    pub(crate) fn write(&mut self, out: &mut Vec<u8>) -> Option<(Space, Keys)> {
        match self.connection.write_hs(out)? {
            KeyChange::Handshake { keys } => {
                self.space = Space::Handshake;
                Some((Space::Handshake, keys))
            }
            KeyChange::OneRtt { keys, next } => {
                self.next_secrets = Some(next);
                // Until now a client may have had only the parameters from its ticket.
                self.hook
                    .negotiate(self.connection.quic_transport_parameters().unwrap_or_default());
                Some((Space::ApplicationData, keys))
            }
        }
    }

    /// The peer's transport parameters, unless those of the extension are invalid.
    pub(crate) fn peer_params(&self) -> Result<Option<&[u8]>, quicstamp_proto::Error> {
        self.check().map(|()| self.connection.quic_transport_parameters())
    }

    fn check(&self) -> Result<(), quicstamp_proto::Error> {
        self.hook.state().error.map_or(Ok(()), Err)
    }

    pub(crate) fn key(&self, inner: Box<dyn PacketKey>, stage: Stage) -> Key {
        Key::new(inner, Some(self.hook.clone()), stage)
    }

    pub(crate) fn early_keys(&self) -> Option<(Box<dyn HeaderProtectionKey>, Key)> {
        let keys = self.connection.zero_rtt_keys()?;
        Some((keys.header, self.key(keys.packet, Stage::Data(Level::ZeroRtt))))
    }

    /// The local and the remote key for the next key update.
    pub(crate) fn next_keys(&mut self) -> Option<[Key; 2]> {
        let keys = self.next_secrets.as_mut()?.next_packet_keys();
        Some([keys.local, keys.remote].map(|key| self.key(key, Stage::Data(Level::OneRtt))))
    }

    pub(crate) fn early_data_accepted(&self) -> Option<bool> {
        match &self.connection {
            Connection::Client(client) => Some(client.is_early_data_accepted()),
            Connection::Server(_) => None,
        }
    }

    /// The state of TLS with the server name, once there is something to tell.
    pub(crate) fn handshake_data(&self) -> Option<(&CommonState, Option<String>)> {
        self.has_handshake_data.then(|| (&*self.connection, self.server_name().map(String::from)))
    }

    pub(crate) fn config(&self) -> &Config {
        &self.hook.shared.config
    }

    fn server_name(&self) -> Option<&str> {
        match &self.connection {
            Connection::Client(_) => None,
            Connection::Server(server) => server.server_name(),
        }
    }

    pub(crate) fn peer_certificates(&self) -> Option<Vec<CertificateDer<'static>>> {
        self.connection.peer_certificates().map(<[_]>::to_vec)
    }

    pub(crate) fn export(&self, output: &mut [u8], label: &[u8], context: &[u8]) -> Option<()> {
        if scope::answer(label, &self.hook) {
            return None;
        }
        self.connection.export_keying_material(output, label, Some(context)).ok().map(drop)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.hook.state().end();
    }
}
