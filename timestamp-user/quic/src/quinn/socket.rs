//! quinn's socket over the shared one. Sending is quinn's own.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use quicstamp_client::Received;
use quinn::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};

use crate::Error;
use crate::connection::scope;
use crate::wire::intake::Intake;
use crate::wire::socket::{Description, Socket, Writable};

pub(super) fn wrap(
    socket: std::net::UdpSocket,
    intake: &Arc<Intake>,
    wait: bool,
) -> Result<super::BoxedSocket, Error> {
    let state = UdpSocketState::new((&socket).into()).map_err(Error::Socket)?;
    Ok(Arc::new(Wrapped { state, socket: Socket::new(socket, intake, wait)? }))
}

impl Description for RecvMeta {
    const REPORTS_ERRORS: bool = false;

    fn new(received: &Received) -> Self {
        Self {
            addr: received.peer,
            len: received.len,
            stride: received.stride,
            ecn: EcnCodepoint::from_bits(received.ecn),
            dst_ip: received.local_ip,
        }
    }

    fn shape(&self) -> (SocketAddr, usize, usize) {
        (self.addr, self.len, self.stride)
    }
}

#[derive(Debug)]
struct Wrapped {
    socket: Socket,
    state: UdpSocketState,
}

impl AsyncUdpSocket for Wrapped {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Writable::new(&self.socket.port))
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let port = &self.socket.port;
        let Transmit { contents, segment_size, src_ip, destination, .. } = *transmit;
        let call = || self.state.send((&port.io).into(), transmit);
        port.send((contents, segment_size), (src_ip, destination), call)
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.socket.poll_recv(context, buffers, descriptions, |io, buffers, descriptions| {
            self.state.recv(io.into(), buffers, descriptions)
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.port.io.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        scope::on_batch_size();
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
