//! noq's socket over the shared one. Sending is noq's own.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use noq::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use noq::{AsyncUdpSocket, UdpSender};
use tokio::io::Interest;

use crate::reach;
use crate::socket::{Socket, Writable};

pub(super) fn wrap(socket: Socket) -> io::Result<super::BoxedSocket> {
    Ok(Box::new(Wrapped { state: UdpSocketState::new((&socket.io).into())?.into(), socket }))
}

#[derive(Debug)]
struct Wrapped {
    socket: Socket,
    state: Arc<UdpSocketState>,
}

impl AsyncUdpSocket for Wrapped {
    fn create_sender(&self) -> Pin<Box<dyn UdpSender>> {
        let (writable, address) = (Writable::new(&self.socket), self.socket.address);
        Box::pin(Sender { writable, address, state: self.state.clone() })
    }

    fn poll_recv(
        &mut self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.socket.poll_recv(context, buffers, descriptions, |received| {
            let mut meta = RecvMeta::default();
            (meta.addr, meta.dst_ip) = (received.peer, received.local_ip);
            (meta.len, meta.stride) = (received.len, received.stride);
            meta.ecn = EcnCodepoint::from_bits(received.ecn);
            meta
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.socket.address)
    }

    fn max_receive_segments(&self) -> NonZeroUsize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

#[derive(Debug)]
struct Sender {
    writable: Writable,
    address: SocketAddr,
    state: Arc<UdpSocketState>,
}

impl UdpSender for Sender {
    fn poll_send(
        self: Pin<&mut Self>,
        transmit: &Transmit<'_>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { writable, address, state } = self.get_mut();
        let local = (transmit.src_ip.unwrap_or(address.ip()), address.port()).into();
        reach::transmitting(transmit.contents, local, transmit.destination);
        loop {
            ready!(writable.poll(context))?;
            let io = &writable.io;
            match io.try_io(Interest::WRITABLE, || state.try_send(io.into(), transmit)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Any other error is one lost packet, and must not end the other paths.
                Ok(()) | Err(_) => return Poll::Ready(Ok(())),
            }
        }
    }

    fn max_transmit_segments(&self) -> NonZeroUsize {
        self.state.max_gso_segments()
    }
}
