//! The simulated socket, as quinn wants it.

#[path = "stack/mod.rs"]
mod common;

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use ::quinn as stack;
use quicstamp_quic::quinn::Binding;
use stack::udp::{RecvMeta, Transmit};
use stack::{AsyncUdpSocket, UdpPoller};

pub(crate) use self::common::run;
use crate::wire::{Socket, address};

type BoxedSocket = Arc<dyn AsyncUdpSocket>;

fn boxed(socket: Socket) -> BoxedSocket {
    Arc::new(socket)
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Self::clone(&self))
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.send(transmit.contents, transmit.segment_size);
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let len = ready!(self.receive(context, &mut buffers[0]));
        (meta[0].addr, meta[0].len, meta[0].stride) = (address(1 - self.end), len, len);
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(address(self.end))
    }

    fn max_transmit_segments(&self) -> usize {
        self.segments
    }

    fn may_fragment(&self) -> bool {
        false
    }
}

impl UdpPoller for Socket {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
