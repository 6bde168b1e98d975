//! The binding to quinn, for servers and clients.
//!
//! It replaces two things, the crypto configuration and the socket. The [`Endpoint`] and its
//! [`Connection`]s are quinn's own.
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

mod crypto;
mod keys;
mod socket;

use std::net::UdpSocket;
use std::sync::Arc;

use quicstamp_client::Listener;
use quinn::{AsyncUdpSocket, Connection, Endpoint, EndpointConfig, ServerConfig, TokioRuntime};

use crate::binding::Shared;
use crate::{Config, Error, Timestamps, feed};

/// Makes the parts of one quinn endpoint. They must all come from the same binding, through which
/// the socket hands stamps to the keys.
#[derive(Clone, Debug)]
pub struct Binding(Arc<Shared>);

impl Default for Binding {
    fn default() -> Self {
        Self::new(&Config::default())
    }
}

impl Binding {
    /// A binding with other than the default settings.
    pub fn new(config: &Config) -> Self {
        Self(Shared::new(config))
    }

    /// What [`ServerConfig::with_crypto`] takes, in place of a `QuicServerConfig`.
    pub fn server_crypto(
        &self,
        tls: impl Into<Arc<rustls::ServerConfig>>,
    ) -> Result<Arc<dyn quinn::crypto::ServerConfig>, Error> {
        Ok(Arc::new(crypto::Server::new(self.0.clone(), tls.into())?))
    }

    /// What [`quinn::ClientConfig::new`] takes, in place of a `QuicClientConfig`.
    pub fn client_crypto(
        &self,
        tls: impl Into<Arc<rustls::ClientConfig>>,
    ) -> Result<Arc<dyn quinn::crypto::ClientConfig>, Error> {
        Ok(Arc::new(crypto::Client::new(self.0.clone(), tls.into())?))
    }

    /// Like [`Endpoint::new`] on the current tokio runtime, with [`socket`](Self::socket).
    pub fn endpoint(
        &self,
        config: EndpointConfig,
        server_config: Option<ServerConfig>,
        socket: UdpSocket,
    ) -> Result<Endpoint, Error> {
        let socket = self.socket(socket)?;
        Endpoint::new_with_abstract_socket(config, server_config, socket, Arc::new(TokioRuntime))
            .map_err(Error::Socket)
    }

    /// Registers `socket` with the daemon, and wraps it for quinn.
    ///
    /// To migrate, pass the result to [`Endpoint::rebind_abstract`]. After a plain `rebind` the
    /// connections go on, but without stamps. This blocks as [`Listener::register`] does.
    pub fn socket(&self, socket: UdpSocket) -> Result<Arc<dyn AsyncUdpSocket>, Error> {
        let socket = socket::Socket::new(self.0.reader(socket)?).map_err(Error::Socket)?;
        Ok(Arc::new(socket))
    }

    /// The listener of the newest socket, with its hits and misses.
    pub fn listener(&self) -> Option<Arc<Listener>> {
        self.0.listener()
    }
}

impl feed::Connection for Connection {
    fn export(&self, label: &[u8]) {
        let _ = self.export_keying_material(&mut [], label, &[]);
    }

    fn max_datagram_size(&self) -> Option<usize> {
        Self::max_datagram_size(self)
    }
}

impl Timestamps for Connection {}
