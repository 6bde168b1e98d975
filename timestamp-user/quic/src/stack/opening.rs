use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::quic::Suite;

use super::super::Cid;
use super::super::stack::crypto::ServerConfig as _;
use super::super::stack::crypto::rustls::QuicServerConfig;
use crate::Error;
use crate::protection::tls;

/// What protects the packets that precede any secret.
pub(super) struct Opening {
    pub(super) suite: Suite,
    /// For the stack's own code for Retry tags.
    stock: QuicServerConfig,
}

impl Opening {
    pub(super) fn new(
        provider: &CryptoProvider,
        server: Arc<rustls::ServerConfig>,
    ) -> Result<Arc<Self>, Error> {
        let suite = tls::initial_suite(provider).ok_or_else(|| Error::tls("no initial suite"))?;
        Ok(Arc::new(Self { suite, stock: server.try_into().map_err(Error::tls)? }))
    }

    pub(super) fn retry_tag(&self, version: u32, id: Cid<'_>, packet: &[u8]) -> [u8; 16] {
        self.stock.retry_tag(version, id, packet)
    }
}
