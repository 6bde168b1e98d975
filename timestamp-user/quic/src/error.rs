use std::io;

/// Why a binding could not be set up.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The TLS configuration cannot serve QUIC.
    #[error(
        "the TLS configuration cannot serve QUIC ({0}); it needs TLS 1.3 with \
         TLS13_AES_128_GCM_SHA256, and a server's max_early_data_size must be 0 or u32::MAX"
    )]
    Tls(String),
    /// The certificates, the key or the roots are unfit. It holds rustls's error.
    #[error("cannot use the certificates: {0}")]
    Certificates(Box<dyn std::error::Error + Send + Sync>),
    /// The socket or the options for its listener are invalid.
    #[error(transparent)]
    Listener(#[from] quicstamp_client::Error),
    /// The socket could not be configured.
    #[error("cannot set up the socket: {0}")]
    Socket(io::Error),
}

impl Error {
    pub(crate) fn tls(cause: impl ToString) -> Self {
        Self::Tls(cause.to_string())
    }
}
