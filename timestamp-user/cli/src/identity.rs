//! A server's certificate and key.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;

use crate::pem::{self, Found};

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
        let (chain, Found { line, value: key }) =
            (pem::certificates(chain_file)?, pem::key(key_file)?);
        let (chain_file, key_file) = (chain_file.display(), key_file.display());
        let signer = provider().key_provider.load_private_key(key.clone_key());
        let signer = signer.map_err(|_| anyhow!("line {line}: {}", why_unusable(&key)));
        let signer = signer.with_context(|| format!("cannot use {key_file}"))?;
        check(&chain[0]).with_context(|| format!("cannot use {chain_file}"))?;

        let fits = |found: &&Found<CertificateDer<'static>>| {
            CertifiedKey::new(vec![found.value.clone()], signer.clone()).keys_match().is_ok()
        };
        match chain.iter().find(fits) {
            Some(own) if std::ptr::eq(own, &chain[0]) => {}
            Some(Found { line, .. }) => bail!(
                "cannot use {chain_file}: the key's certificate is on line {line}; move it to the top"
            ),
            None => bail!("the key in {key_file} does not go with the certificate in {chain_file}"),
        }
        Ok(Self { chain: chain.into_iter().map(|found| found.value).collect(), key })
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
            .with_single_cert(self.chain, self.key)?;
        tls.alpn_protocols = vec![ALPN.into()];
        tls.key_log = Arc::new(rustls::KeyLogFile::new());
        // All data is discarded, so a replay of it does no harm.
        tls.max_early_data_size = u32::MAX;
        Ok(tls)
    }
}

fn check(Found { line, value }: &Found<CertificateDer<'_>>) -> Result<()> {
    match ParsedCertificate::try_from(value) {
        Ok(_) => Ok(()),
        Err(error) if format!("{error:?}").contains("UnsupportedCertVersion") => bail!(
            "line {line}: the certificate is of X.509 version 1; make it again with a subjectAltName"
        ),
        Err(error) => bail!("line {line}: the certificate cannot be read: {error}"),
    }
}

/// The provider does not say, but the key's DER names its kind.
fn why_unusable(key: &PrivateKeyDer<'_>) -> String {
    const OBJECT_IDS: [(&[u8], &str); 4] = [
        (&[6, 5, 0x2b, 0x81, 4, 0, 0x23], "a P-521 key"),
        (&[6, 5, 0x2b, 0x81, 4, 0, 0x0a], "a secp256k1 key"),
        (&[6, 3, 0x2b, 0x65, 0x71], "an Ed448 key"),
        (&[6, 9, 0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 1], "an RSA key of this size"),
    ];
    let is_in = |id: &[u8]| key.secret_der().windows(id.len()).any(|bytes| bytes == id);
    let kind = OBJECT_IDS.iter().find(|(id, _)| is_in(id)).map_or("this key", |&(_, kind)| kind);
    format!(
        "{kind} cannot be used; make one of P-256, P-384, Ed25519 or RSA with 2048 to 4096 bits, and a certificate for it"
    )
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
