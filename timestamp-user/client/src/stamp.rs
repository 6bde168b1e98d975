use std::fmt;
use std::net::SocketAddr;

use quicstamp_common::ring::Record;

use crate::Monotonic;

/// When a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stamp {
    /// The time of arrival.
    pub time: Monotonic,
    /// Who took it.
    pub source: Source,
}

impl Stamp {
    /// A stamp from a [`StampSource`] of your own.
    pub const fn new(time: Monotonic, source: Source) -> Self {
        Self { time, source }
    }

    pub(crate) const fn to_record(self) -> Record {
        Record::new(self.time.as_nanos(), self.source as u8)
    }

    pub(crate) const fn from_record(record: Record) -> Self {
        let source = match record.code() {
            Record::KERNEL => Source::Xdp,
            Record::HARDWARE => Source::Hardware,
            SOCKET => Source::Socket,
            _ => Source::Application,
        };
        Self::new(Monotonic::from_nanos(record.nanos()), source)
    }
}

const SOCKET: u8 = 2;

/// Who took a stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[repr(u8)]
pub enum Source {
    /// The NIC, as the packet came off the wire.
    Hardware = Record::HARDWARE,
    /// The daemon's program, ahead of GRO: in XDP, or on the tracepoint.
    Xdp = Record::KERNEL,
    /// The network stack, behind GRO.
    Socket = SOCKET,
    /// The application, through a [`StampSource`] of its own.
    Application = 3,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hardware => "hardware",
            Self::Xdp => "xdp",
            Self::Socket => "socket",
            Self::Application => "application",
        })
    }
}

/// How a listener's lookups ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lookups {
    /// Hits with the NIC's time.
    pub hardware: u64,
    /// Hits with the kernel's time.
    pub xdp: u64,
    /// Misses for which the socket timestamp stood in.
    pub socket: u64,
    /// Misses that left the datagram without a stamp.
    pub unstamped: u64,
}

/// One datagram as it came from the socket, before anything has decrypted it in place.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Datagram<'a> {
    /// The UDP payload.
    pub payload: &'a [u8],
    /// The sender.
    pub peer: SocketAddr,
    /// The socket timestamp of the buffer that held the datagram.
    pub buffer_time: Option<Monotonic>,
    /// Whether that buffer held other datagrams too, so that its time is true of none of them.
    pub merged: bool,
}

impl<'a> Datagram<'a> {
    /// A datagram without a socket timestamp, for a stack that reads its socket itself.
    pub const fn new(payload: &'a [u8], peer: SocketAddr) -> Self {
        Self { payload, peer, buffer_time: None, merged: false }
    }
}

/// Knows when datagrams arrived. [`Listener`](crate::Listener) is the one that quicstamp brings.
pub trait StampSource: Send + Sync {
    /// When `datagram` arrived. No stamp is better than a wrong one.
    ///
    /// This is called for each datagram right after the socket is read, so it must not block.
    fn stamp(&self, datagram: &Datagram<'_>) -> Option<Stamp>;

    /// Fills `stamps` for the `datagrams` of one read, which a listener does faster than one by one.
    fn stamp_all(&self, datagrams: &[Datagram<'_>], stamps: &mut [Option<Stamp>]) {
        for (datagram, stamp) in datagrams.iter().zip(stamps) {
            *stamp = self.stamp(datagram);
        }
    }
}

impl<F: Fn(&Datagram<'_>) -> Option<Stamp> + Send + Sync> StampSource for F {
    fn stamp(&self, datagram: &Datagram<'_>) -> Option<Stamp> {
        self(datagram)
    }
}
