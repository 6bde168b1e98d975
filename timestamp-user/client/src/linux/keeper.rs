//! The thread that keeps a process's sockets registered, whatever the daemon does.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::thread::JoinHandle;
use std::time::Instant;
use std::{fs, mem, process};

use arc_swap::ArcSwapOption;

use super::descriptors::Descriptors;
use super::member::{Member, RETRY};
use super::thread::{self, Bell};
use crate::Error;

/// Without a lock, since a forked child could inherit that held.
static KEEPERS: ArcSwapOption<Vec<(Caller, Weak<Keeper>)>> = ArcSwapOption::const_empty();

/// What decides which daemon a thread reaches, and as whom. It is the same all through nearly any
/// process. Where it is not, each caller gets a thread that inherits its own.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Caller {
    process: u32,
    user: u32,
    path: PathBuf,
    namespace: Option<PathBuf>,
}

impl Caller {
    fn new(path: PathBuf) -> Self {
        let kind = if is_abstract(&path) { "net" } else { "mnt" };
        let namespace = fs::read_link(format!("/proc/thread-self/ns/{kind}")).ok();
        Self { process: process::id(), user: rustix::process::geteuid().as_raw(), path, namespace }
    }
}

fn is_abstract(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().starts_with(b"@")
}

/// Each listener holds it, and the thread ends with the last.
#[derive(Debug)]
pub(super) struct Keeper {
    process: u32,
    work: Arc<Work>,
}

#[derive(Debug)]
struct Work {
    path: PathBuf,
    state: Mutex<State>,
    /// Wakes the thread while there is no grant to watch, and so costs no descriptor.
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    /// Oldest first.
    members: Vec<Arc<Member>>,
    thread: Option<JoinHandle<()>>,
    /// Wakes the thread while it watches grants.
    bell: Option<Arc<Bell>>,
    /// What many sockets suffer alike is logged once.
    logged: String,
}

impl Keeper {
    /// The one for the daemon at `path`.
    pub(super) fn of(path: PathBuf) -> Arc<Self> {
        let caller = Caller::new(path.clone());
        let work = Arc::new(Work { path, state: Mutex::default(), changed: Condvar::new() });
        let (fresh, mut found) = (Arc::new(Self { process: caller.process, work }), None);
        KEEPERS.rcu(|known| {
            let mut known = known.as_deref().cloned().unwrap_or_default();
            known.retain(|(_, keeper)| keeper.strong_count() > 0);
            let same = known.iter().filter(|(other, _)| *other == caller);
            found = same.map(|(_, keeper)| keeper).find_map(Weak::upgrade);
            if found.is_none() {
                known.push((caller.clone(), Arc::downgrade(&fresh)));
            }
            Some(Arc::new(known))
        });
        found.unwrap_or(fresh)
    }

    /// Keeps `member` registered. If it may `wait`, the first attempt is made on this thread.
    pub(super) fn add(&self, member: &Arc<Member>, wait: bool) {
        let work = &self.work;
        work.make_room();
        if wait {
            // A daemon that hangs holds up one socket, and not each in turn.
            let hang = work.state().members.iter().find_map(|one| one.error().filter(is_timeout));
            match hang {
                Some(error) => member.fail(&error),
                None => _ = work.attempt(member),
            }
        }
        let mut state = work.state();
        state.members.push(member.clone());
        work.wake(&state);
        if state.thread.is_none() {
            let shared = work.clone();
            match thread::spawn(move || shared.run()) {
                Ok(thread) => state.thread = Some(thread),
                // The socket serves all the same, and the next listener tries again.
                Err(cause) => {
                    let error = state.log(member, Error::system("start a thread")(cause));
                    member.due().inspect(|_| member.fail(&error));
                }
            }
        }
    }

    pub(super) fn remove(&self, member: &Arc<Member>) {
        if self.is_own() {
            self.work.state().members.retain(|other| !Arc::ptr_eq(other, member));
            member.leave();
            self.work.wake(&self.work.state());
        }
    }

    /// In a forked child the thread is missing, and the grants are the parent's.
    fn is_own(&self) -> bool {
        self.process == process::id()
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if !self.is_own() {
            return mem::forget(self.work.clone());
        }
        let mut state = self.work.state();
        let thread = state.thread.take();
        self.work.wake(&state);
        drop(state);
        // A library may be unloaded once its last listener has gone.
        let _ = thread.map(JoinHandle::join);
    }
}

impl Work {
    fn run(&self) {
        while let Some(member) = self.next_due() {
            // One attempt speaks for all that wait, so their number adds no wake-up.
            if let Err(error) = self.attempt(&member)
                && (error.is_daemon_away() || matches!(*error, Error::NoDescriptor { .. }))
                && !member.has_left()
            {
                let state = self.state();
                let waiting = state.members.iter().filter(|other| other.due().is_some());
                // It goes last, in case the fault was its own.
                let others = waiting.filter(|other| !Arc::ptr_eq(other, &member));
                others.chain([&member]).for_each(|one| one.fail(&error));
            }
        }
    }

    /// Waits until a socket is to be registered, or until the keeper has gone.
    fn next_due(&self) -> Option<Arc<Member>> {
        loop {
            let mut state = Some(self.state()).filter(|state| state.thread.is_some())?;
            let waiting = state.members.iter().filter_map(|member| Some((member.due()?, member)));
            let now = Instant::now();
            let timeout = match waiting.min_by_key(|&(due, _)| due) {
                Some((due, member)) if due <= now => return Some(member.clone()),
                // Attempts that fall due close together share a wake-up.
                next => next.map(|(due, _)| RETRY.max(due - now)),
            };
            let granted = state.members.iter().filter_map(|one| Some((one.clone(), one.grant()?)));
            let (members, grants): (Vec<_>, Vec<_>) = granted.unzip();
            if grants.is_empty() {
                state.bell = None;
                match timeout {
                    Some(timeout) => drop(self.changed.wait_timeout(state, timeout)),
                    None => drop(self.changed.wait(state)),
                }
                continue;
            }
            let bell = state.bell.take().or_else(|| Bell::new().ok().map(Arc::new));
            state.bell.clone_from(&bell);
            drop(state);
            let timeout = if bell.is_some() { timeout } else { Some(RETRY) };
            let stirred = thread::sleep(bell.as_deref(), &grants, timeout);
            for (member, _) in members.iter().zip(stirred).filter(|&(_, stirred)| stirred) {
                if let Some(error) = member.end_of_grant() {
                    member.fail(&self.state().log(member, error));
                }
            }
        }
    }

    fn attempt(&self, member: &Member) -> Result<(), Arc<Error>> {
        let Err(error) = self.may_connect().and_then(|()| member.register(&self.path)) else {
            log::info!("registered with the daemon at {}", self.path.display());
            self.state().logged.clear();
            return Ok(());
        };
        let error = self.state().log(member, error);
        member.fail(&error);
        Err(error)
    }

    fn may_connect(&self) -> Result<(), Error> {
        // This is the usual case, and it takes no descriptor to find out.
        if !is_abstract(&self.path) && matches!(self.path.try_exists(), Ok(false)) {
            return Err(Error::NoDaemon(self.path.clone()));
        }
        let grants = self.state().members.iter().filter(|one| one.grant().is_some()).count();
        Descriptors::now().admit(grants)
    }

    /// Where descriptors run short, each new socket takes the place of the newest grant.
    fn make_room(&self) {
        if let Err(error) = Descriptors::now().admit(0) {
            let mut state = self.state();
            if let Some(newest) = state.members.iter().rfind(|one| one.grant().is_some()).cloned() {
                newest.fail(&state.log(&newest, error));
            }
        }
    }

    fn wake(&self, state: &State) {
        self.changed.notify_one();
        state.bell.iter().for_each(|bell| bell.ring());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn log(&mut self, member: &Member, error: Error) -> Arc<Error> {
        let text = error.to_string();
        let is_known = text == self.logged || member.error().is_some_and(|e| e.to_string() == text);
        if !is_known && !member.has_left() {
            // Most hosts run no daemon.
            let is_usual = matches!(error, Error::NoDaemon(_));
            let level = if is_usual { log::Level::Info } else { log::Level::Warn };
            log::log!(level, "{text}; socket timestamps stand in for missing XDP stamps");
            self.logged = text;
        }
        Arc::new(error)
    }
}

fn is_timeout(error: &Arc<Error>) -> bool {
    matches!(&**error, Error::Control { cause, .. } if cause.kind() == io::ErrorKind::TimedOut)
}
