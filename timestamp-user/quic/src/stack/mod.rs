//! What quinn and noq have in common. The two have the same names but share no type, so each
//! binding compiles this module against its own `stack` and `proto`, and supplies what differs.
//!
//! A stack must:
//!
//! - take its cryptography, socket, runtime and congestion controller as trait objects;
//! - ask a key for `tag_len` before each packet, and leave that many zeros behind the frames;
//! - drive each connection in one task, which reads packets, looks at the runtime's clock, builds and
//!   sends packets, and looks at the clock again, in that order;
//! - write an ACK that is due in the first of those packets, and answer IMMEDIATE_ACK with one;
//! - call keys, controller and socket from that task, under one lock.
//!
//! The module above this one supplies `stack`, `proto`, `BoxedSocket`, `Cid`, `This`, `socket::wrap`,
//! `controller`, `handshake_data`, `transport_error`, and the stack's `PacketKey` for `Key`.

mod config;
pub(super) mod controller;
mod opening;
mod runtime;
mod session;
pub(super) mod stock;

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use quicstamp_client::Listener;
use quicstamp_estimate::LowLatency;
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::stack::congestion::ControllerFactory;
use super::stack::{
    ClientConfig, Connection, Endpoint, EndpointConfig, Runtime, ServerConfig, crypto,
};
use super::{BoxedSocket, socket};
use crate::connection::hook::Hook;
use crate::connection::scope;
use crate::report::timestamps;
use crate::resume::resumer::Resumer;
use crate::shared::Shared;
use crate::{Config, Error, LowLatencyConfig, LowLatencyState, Timestamps};

/// Makes the parts of one endpoint. They must all come from the same binding, through which the
/// socket hands stamps to the keys.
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
    ) -> Result<Arc<dyn crypto::ServerConfig>, Error> {
        Ok(Arc::new(config::Server::new(self.0.clone(), tls.into())?))
    }

    /// What `ClientConfig::new` takes, in place of a `QuicClientConfig`.
    pub fn client_crypto(
        &self,
        tls: impl Into<Arc<rustls::ClientConfig>>,
    ) -> Result<Arc<dyn crypto::ClientConfig>, Error> {
        Ok(Arc::new(config::Client::new(self.0.clone(), tls.into())?))
    }

    /// In place of [`ServerConfig::with_single_cert`]. Like that, it accepts 0-RTT.
    pub fn with_single_cert(
        &self,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<ServerConfig, Error> {
        Ok(ServerConfig::with_crypto(self.server_crypto(stock::server(chain, key)?)?))
    }

    /// In place of [`ClientConfig::with_root_certificates`]. Like that, it sends 0-RTT.
    pub fn with_root_certificates(&self, roots: Arc<RootCertStore>) -> Result<ClientConfig, Error> {
        Ok(ClientConfig::new(self.client_crypto(stock::client(roots)?)?))
    }

    /// Like [`Endpoint::new`] on the current tokio runtime, with [`socket`](Self::socket) and
    /// [`runtime`](Self::runtime).
    pub fn endpoint(
        &self,
        config: EndpointConfig,
        server_config: Option<ServerConfig>,
        socket: UdpSocket,
    ) -> Result<Endpoint, Error> {
        let socket = self.socket(socket)?;
        Endpoint::new_with_abstract_socket(config, server_config, socket, self.runtime())
            .map_err(Error::Socket)
    }

    /// Registers `socket` with the daemon, and wraps it for the stack.
    ///
    /// This blocks as [`Listener::register`] does. On an endpoint with another runtime, migrate by
    /// passing the result to [`Endpoint::rebind_abstract`]: a plain `rebind` ends the stamps there.
    pub fn socket(&self, socket: UdpSocket) -> Result<BoxedSocket, Error> {
        socket::wrap(socket, &self.0.intake, true)
    }

    /// tokio, for an endpoint that you build yourself. It registers the sockets that it wraps.
    ///
    /// On an endpoint with another runtime, `max_datagram_size()` moves while stamps wait for an
    /// ACK. Size datagrams by [`Timestamps::safe_datagram_size`] there.
    pub fn runtime(&self) -> Arc<dyn Runtime> {
        self.runtime_on(Arc::new(super::stack::TokioRuntime))
    }

    /// What `TransportConfig::congestion_controller_factory` takes: a controller that fills the link
    /// and keeps its queue under 20 ms. [`LowLatencyConfig`] makes the same one, and has its settings.
    ///
    /// It also finds a [rate for an encoder](Timestamps::target_rate).
    pub fn low_latency(&self) -> Arc<dyn ControllerFactory + Send + Sync> {
        self.low_latency_with(LowLatency::TARGET)
    }

    /// Like [`low_latency`](Self::low_latency), with another queueing target of at least 1 ms.
    pub fn low_latency_with(&self, target: Duration) -> Arc<dyn ControllerFactory + Send + Sync> {
        Arc::new(*LowLatencyConfig::default().target(target))
    }

    /// What `TransportConfig::congestion_controller_factory` takes: the stack's CUBIC, inside
    /// Careful Resume. It also measures the path for [BDP frames and congestion data](crate::resume).
    pub fn careful_resume(&self) -> Arc<dyn ControllerFactory + Send + Sync> {
        self.careful_resume_around(controller::cubic)
    }

    /// Like [`careful_resume`](Self::careful_resume), around another controller that keeps a window.
    ///
    /// No controller lets its window be set, so after a jump a new one takes over. `configure` is
    /// then given the initial window that it must have.
    pub fn careful_resume_around(
        &self,
        configure: impl Fn(Option<u64>) -> Arc<dyn ControllerFactory> + Send + Sync + 'static,
    ) -> Arc<dyn ControllerFactory + Send + Sync> {
        Arc::new(controller::Factory {
            configure: Box::new(configure),
            govern: Box::new(Resumer::new),
        })
    }

    /// The listener of the newest socket, with its hits and misses. Only Linux has one.
    pub fn listener(&self) -> Option<Arc<Listener>> {
        self.0.intake.listener()
    }
}

impl timestamps::Connection for Connection {
    fn hook(&self) -> Option<Arc<Hook>> {
        scope::hook(|label| drop(self.export_keying_material(&mut [], label, &[])))
    }

    fn max_datagram_size(&self) -> Option<usize> {
        Self::max_datagram_size(self)
    }

    fn low_latency(&self) -> Option<LowLatencyState> {
        super::controller::of(self)?.into_any().downcast().ok().map(|state| *state)
    }
}

impl Timestamps for Connection {}
