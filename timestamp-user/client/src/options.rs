use std::path::PathBuf;

/// How a socket is registered.
#[derive(Clone, Debug)]
#[cfg_attr(
    any(not(target_os = "linux"), quicstamp_portable),
    allow(dead_code, reason = "only Linux has listeners")
)]
pub struct Options {
    pub(crate) daemon: Option<PathBuf>,
    pub(crate) connection_id_len: usize,
    pub(crate) rings: u32,
    pub(crate) depth: u32,
    pub(crate) wait: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { daemon: None, connection_id_len: 8, rings: 128, depth: 8192, wait: true }
    }
}

impl Options {
    /// The daemon's socket. A name that starts with `@` is abstract.
    ///
    /// The default is `$QUICSTAMP_SOCKET`, or else `/run/quicstamp/control.sock`.
    pub fn daemon(&mut self, socket: impl Into<PathBuf>) -> &mut Self {
        self.daemon = Some(socket.into());
        self
    }

    /// The length of the connection IDs that this endpoint issues. The default is quinn's 8.
    ///
    /// With zero, connections are told apart by the peer's address. A wrong length spreads
    /// connections badly over the rings, but makes no stamp wrong.
    pub fn connection_id_len(&mut self, len: usize) -> &mut Self {
        self.connection_id_len = len;
        self
    }

    /// The number of rings: a multiple of 4, and 128 by default. Further connections share rings.
    ///
    /// The kernel keeps 33.5 bytes for each stamp of each ring. Four rings are plenty for a client.
    pub fn rings(&mut self, rings: u32) -> &mut Self {
        self.rings = rings;
        self
    }

    /// The stamps that a ring keeps: a power of two from 256, and 8,192 by default.
    ///
    /// A datagram loses its stamp if this many arrive for its ring before it is looked up.
    pub fn depth(&mut self, depth: u32) -> &mut Self {
        self.depth = depth;
        self
    }

    /// Whether registering waits for the daemon's first answer, as it does by default.
    ///
    /// If not, the first datagrams may miss their XDP stamps, and no error shows until the answer.
    pub fn wait(&mut self, wait: bool) -> &mut Self {
        self.wait = wait;
        self
    }
}
