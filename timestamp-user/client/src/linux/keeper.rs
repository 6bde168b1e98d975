//! Keeps a socket registered for as long as its listener lives, whatever the daemon does.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::clock::namespace_offset;
use super::control::{Connection, Registration, Reply, Request};
use super::mapping::Mapping;
use super::trust::is_trusted;
use crate::Error;

const RETRY: Duration = Duration::from_millis(250);

/// After an answer that was no use, the wait doubles up to so many times.
const MAX_DOUBLINGS: u32 = 5;

#[derive(Debug)]
pub(crate) struct Keeper {
    /// The last rings granted. They outlive the daemon, because a pinned program still writes them.
    pub(crate) rings: ArcSwapOption<Mapping>,
    socket: OwnedFd,
    path: PathBuf,
    registration: Registration,
    state: Mutex<State>,
    stopping: Condvar,
}

#[derive(Debug, Default)]
struct State {
    stop: bool,
    connection: Option<Arc<Connection>>,
    error: Option<Arc<Error>>,
    doublings: u32,
    /// Holds replaced rings, so that it never falls to a lookup to unmap them.
    retired: Option<Arc<Mapping>>,
}

impl Keeper {
    pub(crate) fn new(socket: OwnedFd, path: PathBuf, registration: Registration) -> Self {
        let (rings, state, stopping) = Default::default();
        Self { rings, socket, path, registration, state, stopping }
    }

    pub(crate) fn error(&self) -> Option<Arc<Error>> {
        self.state().error.clone()
    }

    /// Registers again whenever the grant ends, until [`stop`](Self::stop).
    pub(crate) fn run(&self) {
        loop {
            let connection = self.state().connection.clone();
            if let Some(connection) = connection {
                self.fail(connection.failure(wait_for_end(&connection)));
            }
            let state = self.state();
            let wait = RETRY * (1 << state.doublings);
            let waited = self.stopping.wait_timeout_while(state, wait, |state| !state.stop);
            let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
            if state.stop {
                return;
            }
            state.retired.take_if(|rings| Arc::strong_count(rings) == 1);
            drop(state);
            self.register();
        }
    }

    pub(crate) fn stop(&self) {
        let mut state = self.state();
        state.stop = true;
        if let Some(connection) = &state.connection {
            let _ = connection.stream.shutdown(Shutdown::Both);
        }
        self.stopping.notify_one();
    }

    pub(crate) fn register(&self) {
        match self.ask() {
            Ok(rings) => {
                log::info!("registered with the daemon at {}", self.path.display());
                let mut state = self.state();
                state.retired = self.rings.swap(Some(Arc::new(rings)));
                state.error = None;
            }
            Err(error) => self.fail(error),
        }
    }

    fn ask(&self) -> Result<Mapping, Error> {
        let connection = Arc::new(Connection::open(&self.path)?);
        if !is_trusted(&connection.stream, &self.path) {
            return Err(Error::Untrusted(self.path.clone()));
        }
        let time_offset =
            namespace_offset().map_err(Error::system("read the time namespace from /proc"))?;
        {
            // From here on `stop` can interrupt a wait for the daemon.
            let mut state = self.state();
            if state.stop {
                return Err(connection.failure(io::ErrorKind::Interrupted.into()));
            }
            state.connection = Some(connection.clone());
        }
        match connection
            .ask::<()>(Request::Register(self.registration), Some(self.socket.as_fd()))?
        {
            (Reply::Granted { layout, bytes }, Some(rings)) => {
                Mapping::new(rings.as_fd(), layout, bytes, time_offset)
            }
            _ => Err(connection.unexpected()),
        }
    }

    fn fail(&self, error: Error) {
        let mut state = self.state();
        let is_news = state.error.as_ref().is_none_or(|last| last.to_string() != error.to_string());
        if is_news && !state.stop {
            log::warn!("{error}; socket timestamps stand in for missing XDP stamps");
        }
        let daemon_is_away =
            matches!(error, Error::NoDaemon(_) | Error::StaleSocket(_) | Error::Control { .. });
        state.doublings = if daemon_is_away { 0 } else { MAX_DOUBLINGS.min(state.doublings + 1) };
        // Rings that a running daemon will not renew are dead, and count against this user's limit.
        if matches!(error, Error::Refused(_)) && self.rings.load().is_some() && state.doublings > 1
        {
            state.retired = self.rings.swap(None);
        }
        state.connection = None;
        state.error = Some(Arc::new(error));
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The daemon says nothing after a grant, so a read returns when the grant ends.
fn wait_for_end(connection: &Connection) -> io::Error {
    let mut stream = &connection.stream;
    let ended = stream.set_read_timeout(None).and_then(|()| stream.read_exact(&mut [0]));
    let kind = ended.err().map_or(io::ErrorKind::InvalidData, |error| error.kind());
    io::Error::new(kind, "it has ended the grant")
}
