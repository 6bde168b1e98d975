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
    #[error("{0} does not carry Ethernet frames, which XDP needs; use `--mode trace`")]
    NotEthernet(String),
    #[error(
        "the process lacks {0}; run it as root, or grant it CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON"
    )]
    Capabilities(String),
    #[error(
        "the kernel refuses BPF to this process ({0}); run it as the host's own root, outside any user namespace"
    )]
    BpfDenied(String),
    #[error("{interface} already has {program}; use `--mode trace`, or detach it")]
    Occupied { interface: String, program: String },
    #[error(
        "{interface} already has quicstamp's program (id {id}); stop its daemon, or after a crash run `quicstamp detach` with its --pin-dir"
    )]
    AlreadyAttached { interface: String, id: u32 },
    #[error("the driver of {interface} has no native XDP; {cure}")]
    NoNativeXdp { interface: String, cure: String },
    #[error("the driver of {interface} refused XDP: {reason}; {cure}")]
    Refused { interface: String, reason: String, cure: &'static str },
    #[error(
        "the tracepoint needs Linux 6.12, and this kernel refuses it ({0}); upgrade, or run no daemon: servers still get exact stamps from their sockets"
    )]
    NoTracepoint(String),
    #[error(
        "the kernel refuses the tracepoint's program ({0}), as it may under lockdown=confidentiality or before Linux 6.12; boot with lockdown=integrity, or use `--mode native`"
    )]
    Lockdown(String),
    #[error("XDP on {interface} means that {harm}; use `--mode native` if that is acceptable")]
    Harmful { interface: String, harm: &'static str },
    #[error(
        "{interface} has had another XDP program, which may need its slot again; remove {} if it is gone for good", .file.display()
    )]
    Reserved { interface: String, file: PathBuf },
    #[error("XDP has been blind on {0}; use `--mode trace`")]
    BlindXdp(String),
    #[error("{}, and {}; {}", .xdp.parts().0, .trace.parts().0, .xdp.parts().1)]
    LeftAlone { xdp: Box<Self>, trace: Box<Self> },
    #[error("{interface} passes no packet to GRO, so the tracepoint would see none; {cure}")]
    NoGro { interface: String, cure: String },
    #[error("{}, and {trace}", .xdp.parts().0)]
    NoWay { xdp: Box<Self>, trace: Box<Self> },
    #[error(
        "{other}, the leg of its bond before {interface}, has not come back from the attach; mend that link, or use `--mode trace`"
    )]
    LegDown { interface: String, other: String },
    #[error("the kernel refused the program, which needs Linux 5.18 or later: {0}")]
    Verifier(String),
    #[error(
        "{interface} cannot give hardware time: {reason}; use `--clock auto` or `--clock kernel`"
    )]
    NoHardwareTime { interface: String, reason: String },
    #[error(
        "{0} is down and shows no hardware clock, as some drivers do until they are up; bring it up, or use `--clock auto`"
    )]
    NoClockYet(String),
    #[error("XDP gets no hardware time on {interface}: {reason}; use `--mode trace`")]
    NoXdpTime { interface: String, reason: String },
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
    #[error(
        "{} holds the pins of a daemon in another network namespace; choose another --pin-dir, or run `quicstamp detach` in that namespace", .0.display()
    )]
    ForeignPins(PathBuf),
    #[error(
        "cannot adopt {}, which another user's daemon has left: {cause}; run `quicstamp detach` as root", .path.display()
    )]
    UnreadablePin { path: PathBuf, cause: io::Error },
    #[error("cannot {action}: {cause}")]
    System { action: &'static str, cause: String },
}

impl Error {
    /// Whether another start would end the same way, until somebody has changed something.
    pub const fn is_lasting(&self) -> bool {
        !matches!(
            self,
            Self::Metrics { .. }
                | Self::SocketInUse(_)
                | Self::NoClockYet(_)
                | Self::PinsInUse(_)
                | Self::System { .. }
        )
    }

    /// The cause, and the cure that follows the last semicolon.
    pub(crate) fn parts(&self) -> (String, String) {
        let message = self.to_string();
        let (cause, cure) = message.rsplit_once("; ").unwrap_or((&message, ""));
        (cause.into(), cure.into())
    }

    /// The first call of `bpf(2)` shows whether the process's capabilities count.
    pub(crate) fn from_maps(error: aya::EbpfError) -> Self {
        let mut sources = std::iter::successors(error.source(), |&source| source.source());
        let cause = sources.find_map(|source| source.downcast_ref::<io::Error>());
        match cause.filter(|cause| cause.kind() == io::ErrorKind::PermissionDenied) {
            Some(cause) => Self::BpfDenied(cause.to_string()),
            None => Self::system("create the BPF maps")(error),
        }
    }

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
