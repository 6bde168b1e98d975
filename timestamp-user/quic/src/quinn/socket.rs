//! quinn's socket over the shared one. Sending is quinn's own.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use quinn::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::Interest;

use crate::reach;
use crate::socket::{Socket, Writable};

pub(super) fn wrap(socket: Socket) -> io::Result<super::BoxedSocket> {
    Ok(Arc::new(Wrapped { state: UdpSocketState::new((&socket.io).into())?, socket }))
}

#[derive(Debug)]
struct Wrapped {
    socket: Socket,
    state: UdpSocketState,
}

impl AsyncUdpSocket for Wrapped {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable::new(&self.socket))
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let Socket { io, address, .. } = &self.socket;
        let local = (transmit.src_ip.unwrap_or(address.ip()), address.port()).into();
        reach::transmitting(transmit.contents, local, transmit.destination);
        io.try_io(Interest::WRITABLE, || self.state.send(io.into(), transmit))
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.socket.poll_recv(context, buffers, descriptions, |received| RecvMeta {
            addr: received.peer,
            len: received.len,
            stride: received.stride,
            ecn: EcnCodepoint::from_bits(received.ecn),
            dst_ip: received.local_ip,
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.socket.address)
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

impl UdpPoller for Writable {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().poll(context)
    }
}
