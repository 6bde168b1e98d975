//! An identity on Ed25519, whose signatures have one length. So has every handshake, then.

use std::sync::{Arc, LazyLock};

use rustls::crypto::CryptoProvider;

static IDENTITY: LazyLock<(rcgen::Certificate, rcgen::KeyPair)> = LazyLock::new(|| {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    params.serial_number = Some(1.into());
    (params.self_signed(&key).unwrap(), key)
});

#[expect(deprecated, reason = "tests need no post-quantum key exchange")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn server() -> rustls::ServerConfig {
    let builder = rustls::ServerConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let key = IDENTITY.1.serialize_der().try_into().unwrap();
    builder.with_single_cert(vec![IDENTITY.0.der().clone()], key).unwrap()
}

pub(crate) fn client() -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(IDENTITY.0.der().clone()).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    builder.with_root_certificates(roots).with_no_client_auth()
}
