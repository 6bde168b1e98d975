//! The messages on the daemon's socket, and a blocking client for them.
//!
//! The messages are stable, and `docs/wire-formats.md` describes them. These types are shared with
//! the daemon, and are no part of the library's interface.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rustix::net::{
    self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags, SocketType, ipproto, sockopt,
};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

pub use super::clock::namespace_offset;
use super::thread;
use crate::Error;

/// The version of the control protocol.
pub const VERSION: u32 = 1;

/// Where the daemon listens unless told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/quicstamp/control.sock";

/// The environment variable that names another socket.
pub const SOCKET_VARIABLE: &str = "QUICSTAMP_SOCKET";

/// How long a client waits for the whole conversation.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Room for the status of a daemon with all its listeners.
const MAX_REPLY_LEN: usize = 4 << 20;

/// What a client sends, once, after the daemon's greeting.
#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope<T> {
    /// The client's [`VERSION`].
    pub version: u32,
    /// The rest of the message.
    #[serde(flatten)]
    pub request: T,
}

/// What a client wants.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Request {
    /// Rings for the UDP socket that comes with the message.
    Register(Registration),
    /// A report of what runs.
    Status,
}

/// The rings that a client wants.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Registration {
    /// The length of the listener's connection IDs.
    pub connection_id_len: u8,
    /// The number of rings.
    pub rings: u32,
    /// The stamps per ring.
    pub depth: u32,
}

/// What the daemon sends. It defines the status `S`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Reply<S = IgnoredAny> {
    /// Opens the conversation.
    Hello {
        /// The daemon's [`VERSION`].
        version: u32,
    },
    /// Comes with the rings' descriptor. The grant lasts as long as the connection.
    Granted {
        /// The version of the rings' layout.
        layout: u32,
        /// The length to map.
        bytes: u64,
    },
    /// Answers [`Request::Status`].
    Status(S),
    /// Ends the conversation.
    Refused {
        /// The cause and the cure.
        reason: String,
    },
}

/// The address that `path` names. One that starts with `@` is abstract, and makes no file.
pub fn address(path: &Path) -> io::Result<SocketAddrUnix> {
    Ok(match path.as_os_str().as_bytes() {
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name)?,
        _ => SocketAddrUnix::new(path)?,
    })
}

/// Whether `socket` is a UDP socket over IPv4 or IPv6.
pub fn is_udp(socket: BorrowedFd<'_>) -> bool {
    matches!(sockopt::socket_domain(socket), Ok(AddressFamily::INET | AddressFamily::INET6))
        && sockopt::socket_type(socket) == Ok(SocketType::DGRAM)
        && sockopt::socket_protocol(socket) == Ok(Some(ipproto::UDP))
}

/// A message as it is sent: one line of JSON.
pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

/// Sends the start of `bytes`, with `descriptor` attached.
pub fn send(
    stream: impl AsFd,
    bytes: &[u8],
    descriptor: Option<BorrowedFd<'_>>,
) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    Ok(net::sendmsg(stream, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?)
}

/// A message on its way in.
#[derive(Debug, Default)]
pub struct Incoming {
    /// The bytes so far.
    pub line: Vec<u8>,
    /// The first descriptor that came with them. Any other is closed.
    pub descriptor: Option<OwnedFd>,
}

impl Incoming {
    /// Reads from `stream` until the line is whole. After `WouldBlock`, call it again.
    pub fn read(&mut self, stream: BorrowedFd<'_>, max_len: usize) -> io::Result<()> {
        while !self.line.contains(&b'\n') {
            let mut chunk = [0; 4096];
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let len = rustix::io::retry_on_intr(|| {
                let buffers = &mut [IoSliceMut::new(&mut chunk)];
                net::recvmsg(stream, buffers, &mut control, RecvFlags::CMSG_CLOEXEC)
            })?
            .bytes;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(descriptors) = message {
                    for descriptor in descriptors {
                        self.descriptor.get_or_insert(descriptor);
                    }
                }
            }
            self.line.extend_from_slice(&chunk[..len]);
            if len == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed"));
            }
            if self.line.len() > max_len {
                return Err(io::Error::other(format!(
                    "the message is longer than {max_len} bytes"
                )));
            }
        }
        Ok(())
    }
}

/// A client's connection to the daemon.
#[derive(Debug)]
pub struct Connection {
    pub(crate) stream: UnixStream,
    path: PathBuf,
    /// Set when it first waits.
    deadline: OnceLock<Instant>,
}

impl Connection {
    /// Connects without waiting.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let connect = || {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            net::connect(&socket, &address(path)?)?;
            io::Result::Ok(UnixStream::from(socket))
        };
        let stream = connect();
        let path = path.to_owned();
        match stream {
            Ok(stream) => Ok(Self { stream, path, deadline: OnceLock::new() }),
            Err(cause) => Err(match cause.kind() {
                io::ErrorKind::ConnectionRefused if path.exists() => Error::StaleSocket(path),
                io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound => Error::NoDaemon(path),
                _ => Error::Control { path, cause },
            }),
        }
    }

    /// Has the connection's one conversation, and returns the reply with its descriptor.
    pub fn ask<S: DeserializeOwned>(
        &self,
        request: Request,
        socket: Option<BorrowedFd<'_>>,
    ) -> Result<(Reply<S>, Option<OwnedFd>), Error> {
        self.await_greeting()?;
        self.request(request, socket)?;
        self.receive()
    }

    /// A socket sent to a daemon that has hung would keep its port bound after the server has gone.
    /// So the daemon shows first that it is reading.
    pub(crate) fn await_greeting(&self) -> Result<(), Error> {
        match self.receive::<IgnoredAny>()?.0 {
            Reply::Hello { version: VERSION } => Ok(()),
            Reply::Hello { version: theirs } => {
                Err(Error::Version { what: "control protocol", ours: VERSION, theirs })
            }
            _ => Err(self.unexpected()),
        }
    }

    /// This never waits, since so short a message always fits an empty socket.
    pub(crate) fn request(
        &self,
        request: Request,
        socket: Option<BorrowedFd<'_>>,
    ) -> Result<(), Error> {
        let line = encode(&Envelope { version: VERSION, request });
        let sent = line.and_then(|line| send(&self.stream, &line, socket));
        sent.map(drop).map_err(|cause| self.failure(cause))
    }

    pub(crate) fn receive<S: DeserializeOwned>(
        &self,
    ) -> Result<(Reply<S>, Option<OwnedFd>), Error> {
        let mut incoming = Incoming::default();
        let deadline = *self.deadline.get_or_init(|| Instant::now() + TIMEOUT);
        while let Err(cause) = incoming.read(self.stream.as_fd(), MAX_REPLY_LEN) {
            if cause.kind() != io::ErrorKind::WouldBlock {
                return Err(self.failure(cause));
            }
            // A socket's own timeout would begin anew after each signal.
            let left = deadline.checked_duration_since(Instant::now());
            let left = left.ok_or_else(|| self.failure(io::ErrorKind::TimedOut.into()))?;
            thread::sleep(None, &[self.stream.as_raw_fd()], Some(left));
        }
        match serde_json::from_slice(&incoming.line).map_err(|cause| self.failure(cause.into()))? {
            Reply::Refused { reason } => Err(Error::Refused(reason)),
            reply => Ok((reply, incoming.descriptor)),
        }
    }

    /// The error for a reply that does not answer the request.
    pub fn unexpected(&self) -> Error {
        self.failure(io::Error::other("its reply does not fit the request"))
    }

    pub(crate) fn failure(&self, cause: io::Error) -> Error {
        Error::Control { path: self.path.clone(), cause }
    }
}
