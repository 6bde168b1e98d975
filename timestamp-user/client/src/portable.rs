//! On a system without the daemon and without socket timestamps, the types that need them exist
//! and have no values. So one program builds everywhere.

use std::convert::Infallible;
use std::io::{self, IoSliceMut};
use std::marker::PhantomData;
use std::net::UdpSocket;
use std::sync::Arc;

use crate::{Datagram, Error, Lookups, Options, Received, Stamp, StampSource};

/// The stamps of one UDP socket, on Linux.
#[derive(Debug)]
pub struct Listener(Infallible);

impl Listener {
    /// Fails, since this system has no daemon.
    pub fn register<S>(_: S, _: &Options) -> Result<Self, Error> {
        Err(Error::system("register a socket")(unsupported()))
    }

    #[doc(hidden)]
    pub fn register_shared<S>(socket: Arc<S>, options: &Options) -> Result<Self, Error> {
        Self::register(socket, options)
    }

    /// Why the socket is not registered with a daemon at present.
    pub fn daemon_error(&self) -> Option<Arc<Error>> {
        match self.0 {}
    }

    /// The hits and misses so far.
    pub fn lookups(&self) -> Lookups {
        match self.0 {}
    }
}

impl StampSource for Listener {
    fn stamp(&self, _: &Datagram<'_>) -> Option<Stamp> {
        match self.0 {}
    }
}

/// A UDP socket with receive timestamps, on Linux.
#[derive(Debug)]
pub struct StampedSocket<S = UdpSocket>(Infallible, PhantomData<S>);

impl StampedSocket {
    /// Whether this system has such sockets, and listeners. Only Linux does.
    pub const IS_SUPPORTED: bool = false;

    /// The length of a buffer that holds whatever one read returns.
    pub const BUFFER_LEN: usize = 65_535;

    /// The most buffers that one call of [`recv_many`](Self::recv_many) fills.
    pub const BATCH: usize = 32;

    /// Fails, since this system's socket timestamps are not read.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        Self::around(socket)
    }
}

impl<S> StampedSocket<S> {
    #[doc(hidden)]
    pub fn around(_: S) -> io::Result<Self> {
        Err(unsupported())
    }

    /// The socket, to send on and to configure.
    pub fn get_ref(&self) -> &S {
        match self.0 {}
    }

    /// Turns UDP GRO on or off.
    pub fn set_gro(&self, _: bool) {
        match self.0 {}
    }

    /// Reads one datagram, or several that GRO has merged.
    pub fn recv(&self, _: &mut [u8]) -> io::Result<Received> {
        match self.0 {}
    }

    /// Fills buffers in one system call, describes each, and returns how many.
    pub fn recv_many(&self, _: &mut [IoSliceMut<'_>], _: &mut [Received]) -> io::Result<usize> {
        match self.0 {}
    }
}

fn unsupported() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "only Linux stamps packets; supply a StampSource")
}
