//! quinn's socket over the shared reader. Sending is quinn's own.

use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use quinn::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::Interest;

use crate::reader::Reader;

#[derive(Debug)]
pub(super) struct Socket {
    reader: Reader,
    state: UdpSocketState,
}

impl Socket {
    pub(super) fn new(reader: Reader) -> io::Result<Self> {
        let state = UdpSocketState::new((&reader.socket).into())?;
        Ok(Self { reader, state })
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Poller { socket: self, wait: Mutex::new(None) })
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let socket = &self.reader.socket;
        socket.try_io(Interest::WRITABLE, || self.state.send(socket.into(), transmit))
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.reader.poll_recv(context, buffers, descriptions, |received| RecvMeta {
            addr: received.peer,
            len: received.len,
            stride: received.stride,
            ecn: EcnCodepoint::from_bits(received.ecn),
            dst_ip: received.local_ip,
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.reader.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

type Wait = Pin<Box<dyn Future<Output = io::Result<()>> + Send>>;

/// Waits for the socket to take more. Each connection has its own, so all of them are woken.
struct Poller {
    socket: Arc<Socket>,
    /// Never contended: the lock only makes the future `Sync`.
    wait: Mutex<Option<Wait>>,
}

impl UdpPoller for Poller {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, wait } = self.get_mut();
        let wait = wait.get_mut().unwrap_or_else(PoisonError::into_inner);
        // quinn asks ahead of every send, and nearly always there is no need for a future.
        if wait.is_none() && socket.reader.socket.try_io(Interest::WRITABLE, || Ok(())).is_ok() {
            return Poll::Ready(Ok(()));
        }
        let future = wait.get_or_insert_with(|| {
            let socket = socket.clone();
            Box::pin(async move { socket.reader.socket.writable().await })
        });
        let result = ready!(future.as_mut().poll(context));
        *wait = None;
        Poll::Ready(result)
    }
}

impl fmt::Debug for Poller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Poller").finish_non_exhaustive()
    }
}
