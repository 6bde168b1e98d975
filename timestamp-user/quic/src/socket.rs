//! Reads an endpoint's socket, and looks each datagram up on the way.
//!
//! This is the earliest moment for a lookup, and the last at which the peer's address and the
//! socket timestamp are at hand. The [`Handoff`] carries the result to the packet hook.

use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use quicstamp_client::{Datagram, Handoff, Received, StampSource, StampedSocket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

pub(crate) struct Socket {
    stamped: StampedSocket,
    /// The same socket, for readiness and for sending.
    pub(crate) io: Arc<UdpSocket>,
    pub(crate) address: SocketAddr,
    source: Arc<dyn StampSource>,
    handoff: Arc<Handoff>,
}

impl Socket {
    pub(crate) fn new(
        stamped: StampedSocket,
        source: Arc<dyn StampSource>,
        handoff: Arc<Handoff>,
    ) -> io::Result<Self> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(io::Error::other("no tokio runtime is running; call this inside one"));
        }
        stamped.get_ref().set_nonblocking(true)?;
        let io = Arc::new(UdpSocket::from_std(stamped.get_ref().try_clone()?)?);
        Ok(Self { stamped, address: io.local_addr()?, io, source, handoff })
    }

    /// Fills `buffers`, and the stack's own `descriptions` of them through `describe`.
    pub(crate) fn poll_recv<T>(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [T],
        describe: impl Fn(&Received) -> T,
    ) -> Poll<io::Result<usize>> {
        let mut received = [Received::default(); StampedSocket::BATCH];
        let received = &mut received[..descriptions.len().min(StampedSocket::BATCH)];
        let count = loop {
            ready!(self.io.poll_recv_ready(context))?;
            // Any error but `WouldBlock` is an ICMP message about one peer.
            // It must not end the endpoint.
            if let Ok(count) =
                self.io.try_io(Interest::READABLE, || self.stamped.recv_many(buffers, received))
            {
                break count;
            }
        };
        let read = received[..count].iter().zip(&*buffers);
        self.look_up(read.flat_map(|(received, buffer)| received.datagrams(buffer)));
        for (received, description) in received[..count].iter().zip(descriptions) {
            *description = describe(received);
        }
        Poll::Ready(Ok(count))
    }

    fn look_up<'a>(&self, mut datagrams: impl Iterator<Item = Datagram<'a>>) {
        const BATCH: usize = 16;
        while let Some(first) = datagrams.next() {
            let (mut batch, mut stamps, mut len) = ([first; BATCH], [None; BATCH], 1);
            for (place, datagram) in batch[1..].iter_mut().zip(&mut datagrams) {
                (*place, len) = (datagram, len + 1);
            }
            self.source.stamp_all(&batch[..len], &mut stamps);
            for (datagram, stamp) in batch[..len].iter().zip(stamps) {
                self.handoff.put(datagram.payload, stamp);
            }
        }
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").field("io", &self.io).finish_non_exhaustive()
    }
}

type Wait = Pin<Box<dyn Future<Output = io::Result<()>> + Send>>;

/// Waits for a socket to take more. Each connection has its own, so all of them are woken.
pub(crate) struct Writable {
    pub(crate) io: Arc<UdpSocket>,
    /// Never contended: the lock only makes the future `Sync`.
    wait: Mutex<Option<Wait>>,
}

impl Writable {
    pub(crate) fn new(socket: &Socket) -> Self {
        Self { io: socket.io.clone(), wait: Mutex::new(None) }
    }

    pub(crate) fn poll(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let wait = self.wait.get_mut().unwrap_or_else(PoisonError::into_inner);
        // A stack asks ahead of every send, and nearly always there is no need for a future.
        if wait.is_none() && self.io.try_io(Interest::WRITABLE, || Ok(())).is_ok() {
            return Poll::Ready(Ok(()));
        }
        let future = wait.get_or_insert_with(|| {
            let io = self.io.clone();
            Box::pin(async move { io.writable().await })
        });
        let result = ready!(future.as_mut().poll(context));
        *wait = None;
        Poll::Ready(result)
    }
}

impl fmt::Debug for Writable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writable").finish_non_exhaustive()
    }
}
