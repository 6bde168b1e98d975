use std::io;
use std::path::PathBuf;

use quicstamp_common::quic::MAX_ID_LEN;
use quicstamp_common::ring::{Geometry, WAYS};

/// Why there are no XDP stamps.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The descriptor is something else.
    #[error("the descriptor is no UDP socket; pass the socket that the QUIC stack reads from")]
    NotUdp,
    /// See [`Options::connection_id_len`](crate::Options::connection_id_len).
    #[error("connection IDs cannot be {0} bytes long; use 0 to {MAX_ID_LEN}")]
    ConnectionIdLen(usize),
    /// See [`Options::rings`](crate::Options::rings).
    #[error(
        "{rings} rings of {depth} stamps are invalid; use a multiple of {WAYS} up to {} for the \
         rings, and a power of two from {} to {} for the depth",
        Geometry::MAX_RINGS,
        Geometry::MIN_DEPTH,
        Geometry::MAX_DEPTH
    )]
    Geometry {
        /// The rings asked for.
        rings: u32,
        /// The depth asked for.
        depth: u32,
    },
    /// No daemon has made its socket.
    #[error(
        "no daemon listens at {}; start `quicstamp daemon`, or name its socket in QUICSTAMP_SOCKET",
        .0.display()
    )]
    NoDaemon(PathBuf),
    /// A daemon has left its socket behind.
    #[error(
        "{} is a stale socket, whose daemon is gone; start `quicstamp daemon`, which replaces it",
        .0.display()
    )]
    StaleSocket(PathBuf),
    /// The daemon is there, but the exchange failed.
    #[error("cannot talk to the daemon at {}: {cause}", .path.display())]
    Control {
        /// The daemon's socket.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// Somebody listens who need not be the daemon.
    #[error("an unprivileged process listens at {}, where others can have put it; put the daemon's socket in a directory of its own, below ones that only root can change", .0.display())]
    Untrusted(PathBuf),
    /// The daemon said no, and why.
    #[error("the daemon refused: {0}")]
    Refused(String),
    /// The daemon is of another release.
    #[error(
        "the daemon's {what} has version {theirs}, and this library's {ours}; upgrade the older"
    )]
    Version {
        /// The control protocol or the ring layout.
        what: &'static str,
        /// This library's version.
        ours: u32,
        /// The daemon's version.
        theirs: u32,
    },
    /// A grant would take a descriptor that the application may need.
    #[error(
        "the process has no descriptor to spare for the daemon; raise its limit of {limit}, as with `ulimit -n`"
    )]
    #[non_exhaustive]
    NoDescriptor {
        /// The soft limit on open files.
        limit: u64,
    },
    /// A system call failed in this process.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was being done.
        action: &'static str,
        /// What went wrong.
        cause: io::Error,
    },
}

impl Error {
    /// Whether the next daemon may well succeed.
    #[cfg(all(target_os = "linux", not(quicstamp_portable)))]
    pub(crate) fn is_daemon_away(&self) -> bool {
        matches!(self, Self::NoDaemon(_) | Self::StaleSocket(_) | Self::Control { .. })
    }

    pub(crate) fn system<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::System { action, cause: cause.into() }
    }
}
