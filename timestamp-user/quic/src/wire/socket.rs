//! Reads an endpoint's socket, and looks each datagram up on the way.
//!
//! This is the earliest moment for a lookup, and the last at which the peer's address and the
//! socket timestamp are at hand. The [`Intake`] carries the result to the packet hook.

use std::fmt;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use quicstamp_client::{Received, StampSource, StampedSocket};
use quicstamp_proto::path_data::PathTuple;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::Error;
use crate::connection::scope;
use crate::connection::scope::Unsent;
use crate::wire::gro::Stamped;
use crate::wire::intake::Intake;

/// A stack's description of a buffer that it has read.
pub(crate) trait Description {
    /// Whether the stack's own socket reports a read that fails, or tries again.
    const REPORTS_ERRORS: bool;

    fn new(received: &Received) -> Self;

    /// The sender, the length and the stride.
    fn shape(&self) -> (SocketAddr, usize, usize);
}

/// The buffers that a read offers while the socket keeps up. Each costs time, also if it stays empty.
const FEW: usize = 8;

pub(crate) struct Socket {
    /// The same socket, to read with timestamps. Only Linux has it.
    stamped: Option<Arc<Stamped>>,
    source: Option<Arc<dyn StampSource>>,
    /// Never contended: an endpoint has one reader.
    last_read: Mutex<LastRead>,
    pub(crate) port: Port,
}

#[derive(Default)]
struct LastRead {
    received: [Received; StampedSocket::BATCH],
    count: usize,
}

/// What a sender needs of the socket.
#[derive(Clone, Debug)]
pub(crate) struct Port {
    pub(crate) io: Arc<UdpSocket>,
    address: SocketAddr,
    intake: Arc<Intake>,
}

impl Socket {
    /// The stack must have set its options, `UDP_GRO` among them. See [`Intake::register`] for `wait`.
    pub(crate) fn new(
        socket: std::net::UdpSocket,
        intake: &Arc<Intake>,
        wait: bool,
    ) -> Result<Self, Error> {
        let open = || {
            if tokio::runtime::Handle::try_current().is_err() {
                return Err(io::Error::other("no tokio runtime is running; call this inside one"));
            }
            socket.set_nonblocking(true)?;
            let (address, io) = (socket.local_addr()?, Arc::new(UdpSocket::from_std(socket)?));
            let stamped = StampedSocket::IS_SUPPORTED.then(|| Stamped::around(io.clone()));
            Ok((stamped.transpose()?.map(Arc::new), address, io))
        };
        let (stamped, address, io) = open().map_err(Error::Socket)?;
        let source = match &stamped {
            Some(stamped) => Some(intake.register(stamped, wait)?),
            None => intake.source.clone(),
        };
        Ok(Self {
            stamped,
            source,
            last_read: Mutex::default(),
            port: Port { io, address, intake: intake.clone() },
        })
    }

    /// Fills `buffers` and their `descriptions`. Where there are no timestamps, the stack's own
    /// `read` does that.
    pub(crate) fn poll_recv<T: Description>(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        descriptions: &mut [T],
        read: impl Fn(&UdpSocket, &mut [IoSliceMut<'_>], &mut [T]) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let Port { io, intake, .. } = &self.port;
        ready!(io.poll_recv_ready(context))?;
        let last = &mut *self.last_read.lock().unwrap_or_else(PoisonError::into_inner);
        let most = if last.count < FEW / 2 { FEW } else { StampedSocket::BATCH };
        let len = descriptions.len().min(buffers.len()).min(most);
        let (buffers, descriptions) = (&mut buffers[..len], &mut descriptions[..len]);
        let received = &mut last.received[..len];
        let count = loop {
            let result = io.try_io(Interest::READABLE, || match &self.stamped {
                Some(stamped) => stamped.recv_many(buffers, received),
                None => read(io, buffers, descriptions),
            });
            match result {
                Ok(count) => break count,
                Err(error) if T::REPORTS_ERRORS && !would_block(&error) => {
                    return Poll::Ready(Err(error));
                }
                Err(_) => ready!(io.poll_recv_ready(context))?,
            }
        };
        last.count = count;
        for (received, description) in received[..count].iter_mut().zip(descriptions) {
            match self.stamped {
                Some(_) => *description = T::new(received),
                None => (received.peer, received.len, received.stride) = description.shape(),
            }
        }
        let buffers = buffers.iter().map(|buffer| &**buffer);
        intake.take_in(self.source.as_deref(), received[..count].iter().zip(buffers));
        Poll::Ready(Ok(count))
    }
}

pub(crate) fn would_block(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::WouldBlock
}

impl Port {
    /// Makes the `call` that sends `datagrams`, with their stride. If the socket is full, they get
    /// the time of the next attempt.
    pub(crate) fn send(
        &self,
        datagrams: (&[u8], Option<usize>),
        (from, to): (Option<IpAddr>, SocketAddr),
        call: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let unsent = Unsent::last();
        // On a short path they have arrived before the call returns, so their time is taken first.
        self.on_transmit(datagrams, from, to);
        let result = self.io.try_io(Interest::WRITABLE, call);
        if result.as_ref().is_err_and(would_block) {
            unsent.restore();
        }
        result
    }

    /// Tells the hook of `datagrams` that they are leaving, and which addresses the stack chose.
    fn on_transmit(
        &self,
        (datagrams, stride): (&[u8], Option<usize>),
        from: Option<IpAddr>,
        to: SocketAddr,
    ) {
        let Some((hook, path, is_on_path)) = scope::transmitter(datagrams) else {
            return;
        };
        let is_own = Arc::ptr_eq(&hook.shared.intake, &self.intake);
        hook.is_unsent.store(!is_own, Relaxed);
        let mut state = hook.state();
        state.has_own_socket |= is_own;
        if let (Some(sharing), true, 0) = (&mut state.sharing, is_on_path, path) {
            let local = (from.unwrap_or(self.address.ip()), self.address.port()).into();
            let [local, remote] =
                [local, to].map(|end: SocketAddr| (end.ip().to_canonical(), end.port()).into());
            sharing.addresses = Some(PathTuple { local, remote });
        }
        let count = stride.map_or(1, |stride| datagrams.len().div_ceil(stride.max(1)));
        state.extension.on_transmit(path, count, scope::new_batch);
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").field("io", &self.port.io).finish_non_exhaustive()
    }
}

type Wait = Pin<Box<dyn Future<Output = io::Result<()>> + Send>>;

/// Waits for a socket to take more. Each connection has its own, so all of them are woken.
pub(crate) struct Writable {
    io: Arc<UdpSocket>,
    /// Never contended: the lock only makes the future `Sync`.
    wait: Mutex<Option<Wait>>,
    /// The stack holds its batch back meanwhile, and sends it in a later turn.
    unsent: Option<Unsent>,
}

impl Writable {
    pub(crate) fn new(port: &Port) -> Self {
        Self { io: port.io.clone(), wait: Mutex::new(None), unsent: None }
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
        let unsent = self.unsent.take().unwrap_or_else(Unsent::last);
        let Poll::Ready(result) = future.as_mut().poll(context) else {
            self.unsent = Some(unsent);
            return Poll::Pending;
        };
        *wait = None;
        unsent.restore();
        Poll::Ready(result)
    }
}

impl fmt::Debug for Writable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writable").finish_non_exhaustive()
    }
}
