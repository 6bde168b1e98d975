//! noq's socket over the shared one. Sending is noq's own.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use noq::udp::{EcnCodepoint, RecvMeta, Transmit, UdpSocketState, is_msg_size_err};
use noq::{AsyncUdpSocket, UdpSender};
use quicstamp_client::Received;

use crate::Error;
use crate::connection::scope;
use crate::wire::intake::Intake;
use crate::wire::socket::{Description, Port, Socket, Writable, would_block};

/// A sender logs no more than one error in this time.
const QUIET: Duration = Duration::from_secs(60);

pub(super) fn wrap(
    socket: std::net::UdpSocket,
    intake: &Arc<Intake>,
    wait: bool,
) -> Result<super::BoxedSocket, Error> {
    let state = UdpSocketState::new((&socket).into()).map_err(Error::Socket)?;
    Ok(Box::new(Wrapped { state: state.into(), socket: Socket::new(socket, intake, wait)? }))
}

impl Description for RecvMeta {
    const REPORTS_ERRORS: bool = true;

    fn new(received: &Received) -> Self {
        let mut meta = Self::default();
        (meta.addr, meta.dst_ip) = (received.peer, received.local_ip);
        (meta.len, meta.stride) = (received.len, received.stride);
        meta.ecn = EcnCodepoint::from_bits(received.ecn);
        (meta.interface_index, meta.timestamp) = (received.interface, received.raw_time);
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
        Box::pin(Sender {
            writable: Writable::new(&port),
            port,
            state: self.state.clone(),
            logged: None,
        })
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
        self.socket.port.io.local_addr()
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
    logged: Option<Instant>,
}

impl UdpSender for Sender {
    fn poll_send(
        self: Pin<&mut Self>,
        transmit: &Transmit<'_>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { writable, port, state, logged } = self.get_mut();
        let Transmit { contents, segment_size, src_ip, destination, .. } = *transmit;
        let result = loop {
            ready!(writable.poll(context))?;
            let call = || state.try_send((&port.io).into(), transmit);
            match port.send((contents, segment_size), (src_ip, destination), call) {
                Err(error) if would_block(&error) => {}
                result => break result,
            }
        };
        // An error is one lost packet, and must not end the other paths. MTU probes expect theirs.
        if let Err(error) = result
            && !is_msg_size_err(&error)
            && logged.is_none_or(|logged| logged.elapsed() > QUIET)
        {
            *logged = Some(Instant::now());
            log::warn!("cannot send {} bytes to {destination}: {error}", contents.len());
        }
        Poll::Ready(Ok(()))
    }

    fn max_transmit_segments(&self) -> NonZeroUsize {
        scope::on_batch_size();
        self.state.max_gso_segments()
    }
}
