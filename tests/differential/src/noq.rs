//! The simulated socket, as noq wants it.

#[expect(clippy::duplicate_mod, reason = "compiled once for each stack")]
#[path = "stack/mod.rs"]
mod common;

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use ::noq as stack;
use quicstamp_quic::noq::Binding;
use stack::udp::{RecvMeta, Transmit};
use stack::{AsyncUdpSocket, UdpSender};

pub(crate) use self::common::run;
use crate::wire::{Socket, address};

type BoxedSocket = Box<dyn AsyncUdpSocket>;

fn boxed(socket: Socket) -> BoxedSocket {
    Box::new(socket)
}

impl AsyncUdpSocket for Socket {
    fn create_sender(&self) -> Pin<Box<dyn UdpSender>> {
        Box::pin(self.clone())
    }

    fn poll_recv(
        &mut self,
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

    fn may_fragment(&self) -> bool {
        false
    }
}

impl UdpSender for Socket {
    fn poll_send(
        self: Pin<&mut Self>,
        transmit: &Transmit<'_>,
        _: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        self.send(transmit.contents, transmit.segment_size);
        Poll::Ready(Ok(()))
    }

    fn max_transmit_segments(&self) -> NonZeroUsize {
        NonZeroUsize::new(self.segments).unwrap_or(NonZeroUsize::MIN)
    }
}
