//! Which servers a client believes.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::identity::{self, ALPN, provider};
use crate::pem::{self, Found};

/// Without any of these, the system's authorities are trusted.
#[derive(clap::Args)]
#[group(multiple = false)]
pub(crate) struct Trust {
    /// Trust only the certificate with this SHA-256 digest, which `serve` prints
    #[arg(long, value_name = "HEX", value_parser = fingerprint)]
    fingerprint: Option<[u8; 32]>,
    /// Trust only the authorities in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Trust any server
    #[arg(long)]
    insecure: bool,
}

pub(crate) fn fingerprint(text: &str) -> Result<[u8; 32]> {
    let digits = text.replace(|c: char| c == ':' || c.is_whitespace(), "");
    hex::FromHex::from_hex(digits).ok().context("give the 64 hex digits that `serve` prints")
}

impl Trust {
    pub(crate) fn tls(&self) -> Result<rustls::ClientConfig> {
        match &self.ca {
            _ if self.insecure || self.fingerprint.is_some() => pinned(self.fingerprint),
            Some(file) => authorities(read_authorities(file)?),
            None => authorities(rustls_native_certs::load_native_certs().certs),
        }
    }

    /// The cause and the cure, if TLS has refused the certificate of the server `name` for `reason`.
    pub(crate) fn explain(&self, reason: &str, name: &str) -> Option<String> {
        const PIN: &str = "give the --fingerprint that `serve` prints";
        let has = |word| reason.contains(word);
        Some(match &self.ca {
            _ if !has("certificate") => return None,
            _ if has("ApplicationVerificationFailure") => {
                "its certificate has another fingerprint; `serve` makes a new one at each start unless it is given --cert".into()
            }
            _ if has("CaUsedAsEndEntity") => format!(
                "its certificate is marked as an authority's (CA:TRUE), as `openssl req -x509` does by default; {PIN}, \
                 or make it again with `-addext basicConstraints=CA:FALSE -addext subjectAltName={}`",
                alternative_name(name)
            ),
            _ if has("not valid for any names") => format!(
                "its certificate has no subjectAltName; {PIN}, or make it again with `-addext subjectAltName={}`",
                alternative_name(name)
            ),
            _ if has("not valid for name") => format!("{reason}; give one of those as --server-name"),
            _ if has("expired") || has("not valid yet") => {
                format!("{reason}; check both clocks, or renew it")
            }
            _ if has("UnsupportedSignatureAlgorithm") => format!(
                "its certificate is signed in a way that is not supported, such as with P-521 or SHA-1; {PIN}"
            ),
            Some(file) if has("UnknownIssuer") || has("BadSignature") => format!(
                "{reason}: no authority in {} has signed it; give the one that has, and see that the server sends its whole chain",
                file.display()
            ),
            Some(_) => format!("{reason}; {PIN}"),
            None => format!("{reason}; {PIN}, a --ca, or --insecure"),
        })
    }
}

fn alternative_name(name: &str) -> String {
    format!("{}:{name}", if name.parse::<IpAddr>().is_ok() { "IP" } else { "DNS" })
}

/// One that cannot be used is left out with a warning, since a bundle may hold many others.
fn read_authorities(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let is_usable = |Found { line, value }: &Found<CertificateDer<'_>>| {
        let added = RootCertStore::empty().add(value.clone());
        let warn = |error: &_| {
            log::warn!("{}: the certificate on line {line} cannot be read: {error}", file.display())
        };
        added.inspect_err(warn).is_ok()
    };
    let usable = Vec::from_iter(pem::certificates(file)?.into_iter().filter(is_usable));
    ensure!(
        !usable.is_empty(),
        "cannot use {}: none of its certificates can be read",
        file.display()
    );
    Ok(usable.into_iter().map(|found| found.value).collect())
}

pub(crate) fn authorities(
    certificates: Vec<CertificateDer<'static>>,
) -> Result<rustls::ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    ensure!(
        !roots.is_empty(),
        "there is no authority to trust; give --fingerprint, --ca or --insecure"
    );
    let verifier =
        rustls::client::WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
    client(verifier.build()?)
}

/// Without a `digest`, any certificate passes.
pub(crate) fn pinned(digest: Option<[u8; 32]>) -> Result<rustls::ClientConfig> {
    client(Arc::new(Pinned { digest, algorithms: provider().signature_verification_algorithms }))
}

fn client(verifier: Arc<dyn ServerCertVerifier>) -> Result<rustls::ClientConfig> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth();
    tls.alpn_protocols = vec![ALPN.into()];
    tls.key_log = Arc::new(rustls::KeyLogFile::new());
    Ok(tls)
}

/// The server must still prove that it holds the certificate's key.
#[derive(Debug)]
struct Pinned {
    digest: Option<[u8; 32]>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.digest {
            Some(digest) if digest != identity::digest(certificate).as_ref() => {
                Err(CertificateError::ApplicationVerificationFailure.into())
            }
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
