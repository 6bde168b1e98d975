//! The TLS configurations that the stack makes by itself, and shows to nobody.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
#[cfg(not(any(feature = "quinn", feature = "noq")))]
use rustls::crypto::aws_lc_rs as library;
#[cfg(any(feature = "quinn", feature = "noq"))]
use rustls::crypto::ring as library;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::Error;

/// The stacks go by their features, and not by the process's default.
#[allow(deprecated, reason = "the stacks choose so, and only some providers are deprecated")]
pub(in super::super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(library::default_provider())
}

pub(super) fn server(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<ServerConfig, Error> {
    let builder = ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]);
    let tls = builder.map_err(Error::tls)?.with_no_client_auth().with_single_cert(chain, key);
    let mut tls = tls.map_err(|cause| Error::Certificates(cause.into()))?;
    // QUIC takes any amount of early data, or none.
    tls.max_early_data_size = u32::MAX;
    Ok(tls)
}

pub(super) fn client(roots: Arc<RootCertStore>) -> Result<ClientConfig, Error> {
    let verifier = WebPkiServerVerifier::builder_with_provider(roots, provider()).build();
    let verifier = verifier.map_err(|cause| Error::Certificates(cause.into()))?;
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]);
    let mut tls = builder.map_err(Error::tls)?.with_webpki_verifier(verifier).with_no_client_auth();
    tls.enable_early_data = true;
    Ok(tls)
}
