//! What quinn and noq have in common. The two have the same names but share no type, so each
//! binding compiles this module against its own `stack` and `proto`, and supplies what differs.

mod config;
pub(super) mod controller;
mod session;

use std::net::UdpSocket;
use std::sync::Arc;

use quicstamp_client::Listener;

use super::stack::congestion::{ControllerFactory, CubicConfig};
use super::stack::{Connection, Endpoint, EndpointConfig, ServerConfig, TokioRuntime, crypto};
use super::{BoxedSocket, socket};
use crate::binding::Shared;
use crate::hook::Hook;
use crate::{Config, Error, Timestamps, reach, timestamps};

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

    /// Registers `socket` with the daemon, and wraps it for the stack.
    ///
    /// To migrate, pass the result to [`Endpoint::rebind_abstract`]. After a plain `rebind` the
    /// connections go on, but without stamps. This blocks as [`Listener::register`] does.
    pub fn socket(&self, socket: UdpSocket) -> Result<BoxedSocket, Error> {
        socket::wrap(self.0.register(socket)?).map_err(Error::Socket)
    }

    /// What `TransportConfig::congestion_controller_factory` takes: the stack's CUBIC, inside
    /// Careful Resume. It also measures the path for [BDP frames and congestion data](crate::resume).
    pub fn careful_resume(&self) -> Arc<dyn ControllerFactory + Send + Sync> {
        self.careful_resume_around(|window| {
            let mut cubic = CubicConfig::default();
            if let Some(window) = window {
                cubic.initial_window(window);
            }
            Arc::new(cubic)
        })
    }

    /// Like [`careful_resume`](Self::careful_resume), around another controller that keeps a window.
    ///
    /// No controller lets its window be set, so after a jump a new one takes over. `configure` is
    /// then given the initial window that it must have.
    pub fn careful_resume_around(
        &self,
        configure: impl Fn(Option<u64>) -> Arc<dyn ControllerFactory> + Send + Sync + 'static,
    ) -> Arc<dyn ControllerFactory + Send + Sync> {
        Arc::new(controller::Factory(Box::new(configure)))
    }

    /// The listener of the newest socket, with its hits and misses.
    pub fn listener(&self) -> Option<Arc<Listener>> {
        self.0.listener()
    }
}

impl timestamps::Connection for Connection {
    fn hook(&self) -> Option<Arc<Hook>> {
        reach::hook(|label| drop(self.export_keying_material(&mut [], label, &[])))
    }

    fn max_datagram_size(&self) -> Option<usize> {
        Self::max_datagram_size(self)
    }
}

impl Timestamps for Connection {}
