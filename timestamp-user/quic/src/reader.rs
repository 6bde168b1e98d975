//! Reads an endpoint's socket, and looks each datagram up on the way.
//!
//! This is the earliest moment for a lookup, and the last at which the peer's address and the
//! socket timestamp are at hand. The [`Handoff`] carries the result to the packet hook.

use std::fmt;
use std::io::{self, IoSliceMut};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use quicstamp_client::{Handoff, Received, StampSource, StampedSocket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

pub(crate) struct Reader {
    stamped: StampedSocket,
    /// The same socket, for readiness and for sending.
    pub(crate) socket: UdpSocket,
    source: Arc<dyn StampSource>,
    handoff: Arc<Handoff>,
}

impl Reader {
    pub(crate) fn new(
        stamped: StampedSocket,
        source: Arc<dyn StampSource>,
        handoff: Arc<Handoff>,
    ) -> io::Result<Self> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(io::Error::other("no tokio runtime is running; call this inside one"));
        }
        stamped.get_ref().set_nonblocking(true)?;
        let socket = UdpSocket::from_std(stamped.get_ref().try_clone()?)?;
        Ok(Self { stamped, socket, source, handoff })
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
            ready!(self.socket.poll_recv_ready(context))?;
            // Any error but `WouldBlock` is an ICMP message about one peer.
            // It must not end the endpoint.
            if let Ok(count) =
                self.socket.try_io(Interest::READABLE, || self.stamped.recv_many(buffers, received))
            {
                break count;
            }
        };
        for ((received, buffer), description) in
            received[..count].iter().zip(buffers).zip(descriptions)
        {
            for datagram in received.datagrams(buffer) {
                self.handoff.put(datagram.payload, self.source.stamp(&datagram));
            }
            *description = describe(received);
        }
        Poll::Ready(Ok(count))
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("socket", &self.socket).finish_non_exhaustive()
    }
}
