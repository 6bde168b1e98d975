//! The settings of a binding, on any stack.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use quicstamp_client::{Options, StampSource};
use quicstamp_proto::path_data::{EnableBdp, Roles};
use quicstamp_proto::{AckFormat, ConfigError, Exponent, Reserve};
use quicstamp_store::{Cache, Keys};

use crate::Gro;

/// The settings of a binding.
#[derive(Clone)]
pub struct Config {
    pub(crate) extension: quicstamp_proto::Config,
    pub(crate) listener: Options,
    pub(crate) gro: Gro,
    pub(crate) source: Option<Arc<dyn StampSource>>,
    pub(crate) cache: Option<Arc<Cache>>,
    pub(crate) keys: Option<Arc<Keys>>,
    pub(crate) lifetime: Duration,
    pub(crate) interval: Duration,
    #[cfg_attr(not(feature = "_noq"), allow(dead_code, reason = "only noq has a choice"))]
    pub(crate) stock_handshake_data: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            extension: quicstamp_proto::Config::default(),
            listener: Options::default(),
            gro: Gro::default(),
            source: None,
            cache: None,
            keys: None,
            lifetime: Duration::from_secs(3600),
            interval: Duration::from_millis(250),
            stock_handshake_data: false,
        }
    }
}

impl Config {
    /// Offers this format alone.
    pub fn ack_format(&mut self, format: AckFormat) -> &mut Self {
        self.extension.ack_format(format);
        self
    }

    /// Offers these formats, in any order. A connection takes the best that its peer offers too.
    ///
    /// The default is [`AckFormat::USUAL`].
    pub fn ack_formats(&mut self, formats: &[AckFormat]) -> Result<&mut Self, ConfigError> {
        self.extension.ack_formats(formats)?;
        Ok(self)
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

    /// Whether sockets merge datagrams. By default they do unless that costs stamps.
    pub fn gro(&mut self, gro: Gro) -> &mut Self {
        self.gro = gro;
        self
    }

    /// Takes stamps from `source`, and registers no socket with the daemon.
    pub fn source(&mut self, source: Arc<dyn StampSource>) -> &mut Self {
        self.source = Some(source);
        self
    }

    /// Whether `handshake_data()` holds noq's own `HandshakeData`, as crates on top of noq expect.
    ///
    /// By default it holds this crate's type of that name. On quinn it always holds quinn's.
    pub fn stock_handshake_data(&mut self, on: bool) -> &mut Self {
        self.stock_handshake_data = on;
        self
    }

    /// Turns BDP frames on. See [`resume`](crate::resume) for this and the settings below.
    pub fn enable_bdp(&mut self, value: EnableBdp) -> &mut Self {
        self.extension.enable_bdp(value);
        self
    }

    /// Turns congestion data on.
    pub fn congestion_data(&mut self, roles: Roles) -> &mut Self {
        self.extension.congestion_data(roles);
        self
    }

    /// Where a client keeps its servers' frames. Without a cache it returns none.
    pub fn cache(&mut self, cache: Arc<Cache>) -> &mut Self {
        self.cache = Some(cache);
        self
    }

    /// The keys of integrity tags. By default each binding makes its own.
    pub fn keys(&mut self, keys: Arc<Keys>) -> &mut Self {
        self.keys = Some(keys);
        self
    }

    /// For how long this end resumes from what it has measured. The default is an hour.
    pub fn saved_lifetime(&mut self, lifetime: Duration) -> &mut Self {
        self.lifetime = lifetime;
        self
    }

    /// How often a peer that consumes gets statistics: every 250 ms by default, and never twice in an RTT.
    pub fn statistics_interval(&mut self, interval: Duration) -> &mut Self {
        self.interval = interval;
        self
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut config = f.debug_struct("Config");
        config.field("extension", &self.extension).field("listener", &self.listener);
        config.field("gro", &self.gro).finish_non_exhaustive()
    }
}
