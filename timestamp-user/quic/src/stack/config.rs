//! The stack's crypto configurations, which start the shared TLS session.

use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::quic::Version;

use super::super::proto::transport_parameters::TransportParameters;
use super::super::stack::ConnectError;
use super::super::stack::crypto::{self, Keys, UnsupportedVersion};
use super::super::{Cid, This};
use super::opening::Opening;
use super::session::{self, Session};
use crate::Error;
use crate::protection::key::{Key, Stage};
use crate::protection::tls;
use crate::shared::Shared;

const CHECKED: &str = "the TLS configuration was checked when the binding took it";

pub(super) struct Server {
    shared: Arc<Shared>,
    tls: Arc<rustls::ServerConfig>,
    opening: Arc<Opening>,
}

impl Server {
    pub(super) fn new(shared: Arc<Shared>, tls: Arc<rustls::ServerConfig>) -> Result<Self, Error> {
        // Starting a session cannot report an error, so try one now.
        tls::Session::server(&shared, tls.clone(), Version::V1, Vec::new()).map_err(Error::tls)?;
        Ok(Self { shared, opening: Opening::new(tls.crypto_provider(), tls.clone())?, tls })
    }
}

impl crypto::ServerConfig for Server {
    fn initial_keys(&self, version: u32, id: Cid<'_>) -> Result<Keys, UnsupportedVersion> {
        let version = tls::version(version).ok_or(UnsupportedVersion)?;
        let keys = self.opening.suite.keys(&id[..], rustls::Side::Server, version);
        Ok(session::wrap(keys, |inner| Key::new(inner, None, Stage::Initial)))
    }

    fn retry_tag(&self, version: u32, id: Cid<'_>, packet: &[u8]) -> [u8; 16] {
        self.opening.retry_tag(version, id, packet)
    }

    fn start_session(
        self: This<'_, Self>,
        number: u32,
        params: &TransportParameters,
    ) -> Box<dyn crypto::Session> {
        // No session starts for a version that `initial_keys` refused.
        let version = tls::version(number).unwrap_or(Version::V1);
        let tls = tls::Session::server(&self.shared, self.tls.clone(), version, encode(params))
            .expect(CHECKED);
        Box::new(Session { tls, version: (number, version), opening: self.opening.clone() })
    }
}

pub(super) struct Client {
    shared: Arc<Shared>,
    tls: Arc<rustls::ClientConfig>,
    opening: Arc<Opening>,
}

impl Client {
    pub(super) fn new(shared: Arc<Shared>, tls: Arc<rustls::ClientConfig>) -> Result<Self, Error> {
        // A name that no ticket is kept for, so the trial uses none up.
        let name = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
        tls::Session::client(&shared, tls.clone(), Version::V1, name, Vec::new())
            .map_err(Error::tls)?;
        let blank = tls::blank_server(tls.crypto_provider().clone()).map_err(Error::tls)?;
        Ok(Self { shared, opening: Opening::new(tls.crypto_provider(), blank.into())?, tls })
    }
}

impl crypto::ClientConfig for Client {
    fn start_session(
        self: This<'_, Self>,
        number: u32,
        server_name: &str,
        params: &TransportParameters,
    ) -> Result<Box<dyn crypto::Session>, ConnectError> {
        let version = tls::version(number).ok_or(UnsupportedVersion)?;
        let server = ServerName::try_from(server_name.to_owned())
            .map_err(|_| ConnectError::InvalidServerName(server_name.into()))?;
        let tls =
            tls::Session::client(&self.shared, self.tls.clone(), version, server, encode(params))
                .expect(CHECKED);
        Ok(Box::new(Session { tls, version: (number, version), opening: self.opening.clone() }))
    }
}

fn encode(params: &TransportParameters) -> Vec<u8> {
    let mut encoded = Vec::new();
    params.write(&mut encoded);
    encoded
}
