//! noq's socket over the shared one. Sending is noq's own.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use noq::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState};
use noq::{AsyncUdpSocket, UdpSender};
use quicstamp_client::Received;
use tokio::io::Interest;

use crate::intake::Intake;
use crate::socket::{Description, Port, Socket, Writable};
use crate::{Error, scope};

pub(super) fn wrap(
    socket: std::net::UdpSocket,
    intake: &Arc<Intake>,
    wait: bool,
) -> Result<super::BoxedSocket, Error> {
    let state = UdpSocketState::new((&socket).into()).map_err(Error::Socket)?;
    Ok(Box::new(Wrapped { state: state.into(), socket: Socket::new(socket, intake, wait)? }))
}

impl Description for RecvMeta {
    fn new(received: &Received) -> Self {
        let mut meta = Self::default();
        (meta.addr, meta.dst_ip) = (received.peer, received.local_ip);
        (meta.len, meta.stride) = (received.len, received.stride);
        meta.ecn = EcnCodepoint::from_bits(received.ecn);
        meta
    }

    fn shape(&self) -> (SocketAddr, usize, usize) {
        (self.addr, self.len, self.stride)
    }
}

#[derive(Debug)]
struct Wrapped {
    socket: Socket,
    state: Arc<UdpSocketState>,
}

impl AsyncUdpSocket for Wrapped {
    fn create_sender(&self) -> Pin<Box<dyn UdpSender>> {
        let port = self.socket.port.clone();
        Box::pin(Sender { writable: Writable::new(&port), port, state: self.state.clone() })
    }

    fn poll_recv(
        &mut self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.socket.poll_recv(context, buffers, descriptions, |io, buffers, descriptions| {
            self.state.recv(io.into(), buffers, descriptions)
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.socket.port.address)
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
    port: Port,
    state: Arc<UdpSocketState>,
}

impl UdpSender for Sender {
    fn poll_send(
        self: Pin<&mut Self>,
        transmit: &Transmit<'_>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { writable, port, state } = self.get_mut();
        port.on_transmit(
            (transmit.contents, transmit.segment_size),
            transmit.src_ip,
            transmit.destination,
        );
        loop {
            ready!(writable.poll(context))?;
            let io = &port.io;
            match io.try_io(Interest::WRITABLE, || state.try_send(io.into(), transmit)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Any other error is one lost packet, and must not end the other paths.
                Ok(()) | Err(_) => return Poll::Ready(Ok(())),
            }
        }
    }

    fn max_transmit_segments(&self) -> NonZeroUsize {
        scope::set_building(true);
        self.state.max_gso_segments()
    }
}
