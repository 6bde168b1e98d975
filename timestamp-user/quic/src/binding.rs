//! What all connections of an endpoint share, on any stack.

use std::fmt;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use quicstamp_client::{Handoff, Listener, Options, StampSource, StampedSocket};
use quicstamp_proto::{AckFormat, Exponent, Reserve};

use crate::Error;
use crate::socket::Socket;

/// The settings of a binding.
#[derive(Clone, Default)]
pub struct Config {
    pub(crate) extension: quicstamp_proto::Config,
    listener: Options,
    source: Option<Arc<dyn StampSource>>,
}

impl Config {
    /// How ACKs carry time. The default is [`AckFormat::ReceiveTs`].
    pub fn ack_format(&mut self, format: AckFormat) -> &mut Self {
        self.extension.ack_format(format);
        self
    }

    /// The most timestamps that the peer may put in one ACK: 255 by default, and zero for none.
    pub fn max_timestamps(&mut self, count: u16) -> &mut Self {
        self.extension.max_timestamps(count);
        self
    }

    /// The precision that the peer is to report in. The default is a microsecond.
    pub fn exponent(&mut self, exponent: Exponent) -> &mut Self {
        self.extension.exponent(exponent);
        self
    }

    /// The room that packets keep free for this endpoint's stamps.
    pub fn reserve(&mut self, reserve: Reserve) -> &mut Self {
        self.extension.reserve(reserve);
        self
    }

    /// How sockets are registered with the daemon.
    pub fn listener(&mut self, options: &Options) -> &mut Self {
        self.listener = options.clone();
        self
    }

    /// Takes stamps from `source`, and registers no socket with the daemon.
    pub fn source(&mut self, source: Arc<dyn StampSource>) -> &mut Self {
        self.source = Some(source);
        self
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut config = f.debug_struct("Config");
        config.field("extension", &self.extension).field("listener", &self.listener);
        config.finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) handoff: Arc<Handoff>,
    /// Weak, so that the port is free once the endpoint has gone.
    listener: Mutex<Weak<Listener>>,
}

impl Shared {
    pub(crate) fn new(config: &Config) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone(),
            handoff: Arc::default(),
            listener: Mutex::default(),
        })
    }

    pub(crate) fn register(&self, socket: UdpSocket) -> Result<Socket, Error> {
        let socket = StampedSocket::new(socket).map_err(Error::Socket)?;
        let source = match &self.config.source {
            Some(source) => source.clone(),
            None => {
                let listener = Arc::new(Listener::register(&socket, &self.config.listener)?);
                *self.listener.lock().unwrap_or_else(PoisonError::into_inner) =
                    Arc::downgrade(&listener);
                listener
            }
        };
        Socket::new(socket, source, self.handoff.clone()).map_err(Error::Socket)
    }

    pub(crate) fn listener(&self) -> Option<Arc<Listener>> {
        self.listener.lock().unwrap_or_else(PoisonError::into_inner).upgrade()
    }
}
