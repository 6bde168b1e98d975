use std::error::Error as StdError;
use std::fmt::Write;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

/// Why the daemon cannot start, or cannot stamp on an interface.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages say what each variant means")]
pub enum Error {
    #[error("no interface was given; name one with --interface")]
    NoInterface,
    #[error("there is no interface {name:?}; choose one of {known}")]
    UnknownInterface { name: String, known: String },
    #[error(
        "{0} has no member in this network namespace; name the interface that its packets arrive on"
    )]
    NoMembers(String),
    #[error(
        "{0} does not carry Ethernet frames; name an interface that does, or run without the daemon on socket timestamps"
    )]
    NotEthernet(String),
    #[error(
        "the process lacks {0}; run it as root, or grant it CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON"
    )]
    Capabilities(String),
    #[error(
        "{interface} already has {program}; detach it, or run without the daemon on socket timestamps"
    )]
    Occupied { interface: String, program: String },
    #[error(
        "{interface} already has quicstamp's program (id {id}); stop its daemon, or after a crash run `quicstamp detach` with its --pin-dir"
    )]
    AlreadyAttached { interface: String, id: u32 },
    #[error("the driver of {interface} has no native XDP; {cure}")]
    NoNativeXdp { interface: String, cure: String },
    #[error(
        "the driver of {interface} refused the program: {cause}; its MTU of {mtu} may be too large for XDP, and the kernel log may say more"
    )]
    Refused { interface: String, mtu: u32, cause: io::Error },
    #[error("the kernel refused the program, which needs Linux 5.18 or later: {0}")]
    Verifier(String),
    #[error(
        "{interface} cannot give hardware time: {reason}; use `--clock auto` or `--clock kernel`"
    )]
    NoHardwareTime { interface: String, reason: String },
    #[error("{}: {problem}", .path.display())]
    Config { path: PathBuf, problem: String },
    #[error("cannot serve metrics on {address}: {cause}; choose another address")]
    Metrics { address: SocketAddr, cause: io::Error },
    #[error("a daemon already listens at {}; stop it, or choose another --socket", .0.display())]
    SocketInUse(PathBuf),
    #[error("a daemon is running at {}; stop it instead, which detaches", .0.display())]
    StillRunning(PathBuf),
    #[error("{} exists and is no socket; remove it, or choose another --socket", .0.display())]
    NotASocket(PathBuf),
    #[error("cannot listen at {}: {cause}; choose another --socket", .path.display())]
    Socket { path: PathBuf, cause: io::Error },
    #[error("a running daemon holds {}; stop it, or choose another --pin-dir", .0.display())]
    PinsInUse(PathBuf),
    #[error("cannot {action}: {cause}")]
    System { action: &'static str, cause: String },
}

impl Error {
    /// Wraps an error with its sources, where aya keeps the reason.
    pub(crate) fn system<E: StdError>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |error| {
            let mut cause = error.to_string();
            for source in std::iter::successors(error.source(), |&source| source.source()) {
                let _ = write!(cause, ": {source}");
            }
            Self::System { action, cause }
        }
    }
}
