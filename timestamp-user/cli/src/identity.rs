//! A server's certificate and key.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub(crate) const ALPN: &[u8] = b"quicstamp";

/// The name in a self-signed certificate.
pub(crate) const SERVER_NAME: &str = "localhost";

pub(crate) struct Identity {
    /// Never empty.
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl Identity {
    pub(crate) fn self_signed() -> Result<Self> {
        let made = rcgen::generate_simple_self_signed([SERVER_NAME.to_owned()])?;
        Ok(Self { chain: vec![made.cert.into()], key: made.signing_key.into() })
    }

    pub(crate) fn read(chain_file: &Path, key_file: &Path) -> Result<Self> {
        let chain = read_certificates(chain_file)?;
        let key = PrivateKeyDer::from_pem_file(key_file).with_context(|| {
            format!("cannot read a PEM private key from {}", key_file.display())
        })?;
        Ok(Self { chain, key })
    }

    pub(crate) fn certificate(&self) -> &CertificateDer<'static> {
        &self.chain[0]
    }

    /// The certificate's SHA-256 digest in hex.
    pub(crate) fn digest(&self) -> String {
        hex::encode(digest(self.certificate()))
    }

    pub(crate) fn into_tls(self) -> Result<rustls::ServerConfig> {
        let mut tls = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(self.chain, self.key)
            .context("the key does not go with the certificate")?;
        tls.alpn_protocols = vec![ALPN.into()];
        // All data is discarded, so a replay of it does no harm.
        tls.max_early_data_size = u32::MAX;
        Ok(tls)
    }
}

pub(crate) fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<_> = CertificateDer::pem_file_iter(file)
        .and_then(Iterator::collect)
        .with_context(|| format!("cannot read PEM certificates from {}", file.display()))?;
    ensure!(!certificates.is_empty(), "{} holds no certificate in PEM", file.display());
    Ok(certificates)
}

pub(crate) fn digest(certificate: &CertificateDer<'_>) -> ring::digest::Digest {
    ring::digest::digest(&ring::digest::SHA256, certificate)
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but only test traffic is sent"
)]
pub(crate) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
