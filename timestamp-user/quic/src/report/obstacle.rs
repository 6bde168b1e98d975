use std::fmt;

/// Why a connection can give its peer no stamps. It goes on without them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle {
    /// Its crypto configuration is not a binding's.
    ForeignConfig,
    /// Its socket is not from the binding that made its crypto configuration.
    ForeignSocket,
    /// This system has no stamps of its own, and the binding has no [source](crate::Config::source).
    NoSource,
    /// The stack does not build its packets as the binding expects.
    Stack,
    /// The stack, or a wrapper around the binding's runtime, does not look at the clock when the
    /// binding expects it to. So the binding cannot tell when packets are built.
    CallOrder,
}

impl Obstacle {
    pub(crate) fn warn(self) {
        log::warn!("a connection goes on without stamps: {self}");
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ForeignConfig => {
                "its crypto configuration is not a binding's; take it from Binding::server_crypto \
                 or Binding::client_crypto"
            }
            Self::ForeignSocket => {
                "its socket is not from the binding that made its crypto configuration; take it \
                 from that one's Binding::endpoint or Binding::socket"
            }
            Self::NoSource => "only Linux stamps packets; supply a source through Config::source",
            Self::Stack => {
                "this release of the QUIC stack does not build its packets as quicstamp expects; \
                 upgrade quicstamp, or go back to the stack's previous release"
            }
            Self::CallOrder => {
                "its packets are not built when quicstamp expects; a wrapper around \
                 Binding::runtime must pass Runtime::now on"
            }
        })
    }
}
