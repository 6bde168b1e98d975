//! The testbed, with TLS configurations for the examples and the tests.

use anyhow::Result;
pub use quicstamp_testbed::*;

use crate::identity::Identity;
use crate::trust;

/// A server with a new certificate for `localhost`, and a client that trusts it.
pub fn tls() -> Result<(rustls::ServerConfig, rustls::ClientConfig)> {
    let identity = Identity::self_signed()?;
    let client = trust::authorities(vec![identity.certificate().clone()])?;
    Ok((identity.into_tls()?, client))
}

/// A client that trusts the certificate whose digest `quicstamp serve` has printed.
pub fn tls_for(fingerprint: &str) -> Result<rustls::ClientConfig> {
    trust::pinned(Some(trust::fingerprint(fingerprint)?))
}

/// An SVG with a line over time for each of up to four series.
pub fn plot(
    title: &'static str,
    axis: &'static str,
    series: Vec<(&'static str, Vec<(f64, f64)>)>,
) -> Result<String> {
    crate::export::Plot::lines(title, axis, series).svg()
}
