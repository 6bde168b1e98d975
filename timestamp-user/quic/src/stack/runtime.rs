//! A runtime that polls each connection in turns.

use std::io;
use std::net::UdpSocket;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use quicstamp_client::{Datagram, Received, Stamp};

use super::super::stack::{AsyncTimer, Runtime};
use super::super::{BoxedSocket, socket};
use super::Binding;
use crate::connection::scope;
use crate::connection::turn::{Driver, Task};
use crate::wire::intake::Intake;

#[derive(Debug)]
struct Turns {
    inner: Arc<dyn Runtime>,
    intake: Arc<Intake>,
}

impl Binding {
    /// Like [`runtime`](Self::runtime), on another than tokio. It is for this project's simulations.
    #[doc(hidden)]
    pub fn runtime_on(&self, inner: Arc<dyn Runtime>) -> Arc<dyn Runtime> {
        self.0.has_runtime.store(true, Relaxed);
        Arc::new(Turns { inner, intake: self.0.intake.clone() })
    }

    /// Does for a simulated socket what one of the binding's does for a `datagram` that it reads.
    #[doc(hidden)]
    pub fn simulate_arrival(&self, datagram: &[u8], stamp: Stamp) {
        let mut received = Received::default();
        (received.len, received.stride) = (datagram.len(), datagram.len());
        let source = move |_: &Datagram<'_>| Some(stamp);
        self.0.intake.take_in(Some(&source), [(&received, datagram)].into_iter());
    }
}

impl Runtime for Turns {
    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        self.inner.new_timer(deadline)
    }

    fn spawn(&self, task: Task) {
        self.inner.spawn(Driver::wrap(task));
    }

    /// The stack's own never waits, so neither does this for the daemon.
    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<BoxedSocket> {
        socket::wrap(socket, &self.intake, false).map_err(|error| match error {
            crate::Error::Socket(error) => error,
            error => io::Error::other(error),
        })
    }

    fn now(&self) -> Instant {
        let now = self.inner.now();
        scope::on_clock(now);
        now
    }
}
