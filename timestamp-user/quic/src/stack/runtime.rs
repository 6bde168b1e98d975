//! tokio, with each connection polled in turns.

use std::io;
use std::net::UdpSocket;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use super::super::stack::{AsyncTimer, Runtime, TokioRuntime};
use super::super::{BoxedSocket, socket};
use crate::intake::Intake;
use crate::scope;
use crate::turn::{Driver, Task};

#[derive(Debug)]
pub(super) struct Turns(pub(super) Arc<Intake>);

impl Runtime for Turns {
    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(deadline)
    }

    fn spawn(&self, task: Task) {
        TokioRuntime.spawn(Driver::wrap(task));
    }

    /// The stack's own never waits, so neither does this for the daemon.
    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<BoxedSocket> {
        socket::wrap(socket, &self.0, false).map_err(|error| match error {
            crate::Error::Socket(error) => error,
            error => io::Error::other(error),
        })
    }

    fn now(&self) -> Instant {
        scope::set_building(false);
        TokioRuntime.now()
    }
}
