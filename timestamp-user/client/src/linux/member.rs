//! One socket's registration with the daemon.

use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, io};

use arc_swap::ArcSwapOption;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

use super::clock::namespace_offset;
use super::control::{Connection, Registration, Reply, Request};
use super::mapping::Mapping;
use super::trust::is_trusted;
use crate::Error;

/// A daemon that has started is found within this time.
pub(super) const RETRY: Duration = Duration::from_millis(250);

/// After an answer that was no use, the wait doubles up to so many times.
const MAX_DOUBLINGS: u32 = 5;

pub(super) type Socket = Arc<dyn AsFd + Send + Sync>;

pub(super) struct Member {
    /// The last rings granted. They outlive the daemon, because a pinned program still writes them.
    pub(super) rings: ArcSwapOption<Mapping>,
    registration: Registration,
    state: Mutex<State>,
}

struct State {
    /// Used only under the lock, so that the port is free as soon as the listener has gone.
    socket: Option<Socket>,
    connection: Option<Arc<Connection>>,
    /// When to ask the daemon next. There is no need while a grant lasts.
    due: Option<Instant>,
    error: Option<Arc<Error>>,
    doublings: u32,
    /// Holds replaced rings, so that it never falls to a lookup to unmap them.
    retired: Option<Arc<Mapping>>,
}

impl Member {
    pub(super) fn new(socket: Socket, registration: Registration) -> Self {
        let (socket, due) = (Some(socket), Some(Instant::now()));
        let state =
            State { socket, connection: None, due, error: None, doublings: 0, retired: None };
        Self { rings: ArcSwapOption::empty(), registration, state: state.into() }
    }

    pub(super) fn error(&self) -> Option<Arc<Error>> {
        self.state().error.clone()
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.state().due
    }

    pub(super) fn has_left(&self) -> bool {
        self.state().socket.is_none()
    }

    /// The connection on which a grant lasts. It turns readable when that ends.
    pub(super) fn grant(&self) -> Option<RawFd> {
        self.state().grant().map(|connection| connection.stream.as_raw_fd())
    }

    /// Asks the daemon at `path` for rings, and waits for its answer.
    pub(super) fn register(&self, path: &Path) -> Result<(), Error> {
        self.state().retired.take_if(|rings| Arc::strong_count(rings) == 1);
        let connection = Arc::new(Connection::open(path)?);
        if !is_trusted(&connection.stream, path) {
            return Err(Error::Untrusted(path.to_owned()));
        }
        let time_offset =
            namespace_offset().map_err(Error::system("read the time namespace from /proc"))?;
        let present = || {
            let state = Some(self.state()).filter(|state| state.socket.is_some());
            state.ok_or_else(|| connection.failure(io::ErrorKind::Interrupted.into()))
        };
        // From here on `leave` can interrupt a wait for the daemon.
        present()?.connection = Some(connection.clone());
        connection.await_greeting()?;
        let request = Request::Register(self.registration);
        connection.request(request, present()?.socket.as_ref().map(AsFd::as_fd))?;
        let (Reply::Granted { layout, bytes }, Some(rings)) = connection.receive::<()>()? else {
            return Err(connection.unexpected());
        };
        let rings = Mapping::new(rings.as_fd(), layout, bytes, time_offset)?;
        let mut state = present()?;
        state.retired = self.rings.swap(Some(Arc::new(rings)));
        (state.due, state.error, state.doublings) = (None, None, 0);
        Ok(())
    }

    /// Why the grant has ended, if it has. The daemon says nothing while one lasts.
    pub(super) fn end_of_grant(&self) -> Option<Error> {
        let state = self.state();
        let connection = state.grant()?;
        let kind = match recv(&connection.stream, &mut [0_u8; 1], RecvFlags::DONTWAIT) {
            Err(Errno::AGAIN | Errno::INTR) => return None,
            Err(errno) => errno.kind(),
            Ok((0, _)) => io::ErrorKind::UnexpectedEof,
            Ok(_) => io::ErrorKind::InvalidData,
        };
        Some(connection.failure(io::Error::new(kind, "it has ended the grant")))
    }

    /// Closes the connection, and sets the time of the next attempt.
    pub(super) fn fail(&self, error: &Arc<Error>) {
        let mut state = self.state();
        let is_away = error.is_daemon_away();
        state.doublings = if is_away { 0 } else { MAX_DOUBLINGS.min(state.doublings + 1) };
        // Rings that a running daemon will not renew are dead, and count against this user's limit.
        let is_final = matches!(**error, Error::Refused(_) | Error::NoDescriptor { .. });
        if is_final && self.rings.load().is_some() && state.doublings > 1 {
            state.retired = self.rings.swap(None);
        }
        state.hang_up();
        state.due = Some(Instant::now() + RETRY * (1 << state.doublings));
        state.error = Some(error.clone());
    }

    /// Lets go of the socket and the rings. No lookup may follow.
    pub(super) fn leave(&self) {
        let mut state = self.state();
        state.hang_up();
        (state.socket, state.retired) = (None, None);
        self.rings.store(None);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn grant(&self) -> Option<&Connection> {
        self.connection.as_deref().filter(|_| self.due.is_none())
    }

    /// Closing alone would neither wake a thread that waits on the connection, nor tell the daemon.
    fn hang_up(&mut self) {
        if let Some(connection) = self.connection.take() {
            let _ = connection.stream.shutdown(Shutdown::Both);
        }
    }
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Member").field("registration", &self.registration).finish_non_exhaustive()
    }
}
