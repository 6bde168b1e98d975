//! Starts the parts, and keeps them in step with the host.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout, timeout_at};

use crate::control::{self, ControlSocket};
use crate::host::{Addresses, Changes, Devices};
use crate::interfaces::{Interfaces, Planner, Undoer};
use crate::listeners::Listeners;
use crate::listeners::live::Closures;
use crate::pins::{Kind, Pins};
use crate::preflight::Preflight;
use crate::state::{Blocking, State};
use crate::status::Status;
use crate::trust::Trust;
use crate::{Config, Error, metrics, sys};

/// How often grants are checked, for what the kernel sends no notice of: a socket that gives up
/// its port by disconnecting, or a new rule for NAT.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// How often interfaces are checked without a notice. A forced detach sends none.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

/// How often a program's count of packets is held against its device's.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// How the daemon ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// Leave the host as it was found.
    Detach,
    /// Leave what is pinned at work, for the next daemon to adopt.
    HandOver,
}

/// A daemon that is attached and listening.
pub struct Daemon {
    config: Config,
    socket: ControlSocket,
    metrics: Option<TcpListener>,
    changes: Changes,
    closures: Closures,
    state: State,
}

impl Daemon {
    /// Attaches to the interfaces. If it fails, the host is as it was.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let changes = Changes::subscribe()?;
        let devices = Devices::list()?;
        let physical = Interfaces::resolve(&config, &devices)?;
        sys::raise_descriptor_limit();
        let Preflight { loader, maps } = Preflight::run()?;
        let trust = Arc::new(Trust::new(&config));
        trust.warn_of_unknown();
        ControlSocket::check(&config.socket)?;

        let metrics = config.metrics.map(metrics::bind).transpose()?;
        let pins = config.pin.then(|| Pins::open(&config.pin_dir, &devices)).transpose()?;
        let pins = Arc::new(pins.unwrap_or_default());
        let closures = Closures::subscribe().map_err(Error::system("follow UDP sockets"))?;
        let socket = ControlSocket::bind(&config.socket)?;
        // The adopted rings are in place before the new program is, so no packet misses its stamp.
        let mut listeners = Listeners::new(maps, config.limits, pins.clone(), &trust)?;
        let planner = Planner::new(loader, &config);
        let interfaces = Interfaces::attach(&config, (planner, pins.clone()), &devices, physical)?;
        listeners.begin_grace();
        if let Some(why) = pins.why_unpinned() {
            log::warn!("running unpinned, so stamping ends with this process: {why}");
        }
        sys::release_freed_memory();
        log::info!("listening at {}", config.socket.display());

        let view = watch::Sender::new(interfaces.view());
        let state = State {
            view,
            listeners: Blocking::new(listeners),
            interfaces: Blocking::new(interfaces),
            pins,
            trust,
        };
        Ok(Self { config, socket, metrics, changes, closures, state })
    }

    /// Serves until `stop` is ready.
    pub async fn run(self, stop: impl Future<Output = Stop>) {
        let state = &self.state;
        let stop = tokio::select! {
            stop = stop => stop,
            never = control::serve(&self.socket, state, self.config.limits) => never,
            never = metrics::serve(self.metrics.as_ref(), state) => never,
            never = follow_network(&self.changes, state) => never,
            never = follow_sockets(&self.closures, state) => never,
        };
        if stop == Stop::HandOver && state.pins.directory().is_some() {
            log::info!("leaving the program attached for the next daemon");
            return;
        }
        state.interfaces.with(Interfaces::detach).await;
        state.listeners.with(Listeners::free_all).await;
        log::info!("detached");
    }
}

/// Removes what a daemon with `config` left when it died, and returns the names of the interfaces
/// that had its program.
pub async fn detach(config: &Config) -> Result<Vec<String>, Error> {
    sys::check_capabilities()?;
    let mut detached = Vec::new();
    let devices = Devices::list()?;
    if let Some(pins) = Pins::existing(&config.pin_dir, &devices)?.map(Arc::new) {
        detached = Undoer::new(pins.clone()).remove_leftovers(&devices, |_| false);
        Kind::CONTENT.into_iter().for_each(|kind| pins.remove_all(kind));
    } else if Status::query(&config.socket).is_ok() {
        return Err(Error::StillRunning(config.socket.clone()));
    }
    ControlSocket::remove_if_stale(&config.socket);
    Ok(detached)
}

async fn follow_network(changes: &Changes, state: &State) -> ! {
    let mut next_watch = Instant::now();
    loop {
        let mut change = pin!(timeout(RECHECK_INTERVAL, changes.next()));
        while timeout_at(next_watch, &mut change).await.is_err() {
            if let Some(view) = state.interfaces.with(Interfaces::watch).await {
                state.view.send_replace(view);
            }
            next_watch = Instant::now() + WATCH_INTERVAL;
        }
        let addresses =
            state.listeners.with(|listeners| listeners.set_addresses(Addresses::list()?));
        let view = state.interfaces.with(|interfaces| Ok(interfaces.follow(Devices::list()?)));
        let (addresses, view) = (addresses.await, view.await);
        let view = view.map(|view| drop(state.view.send_replace(view)));
        addresses.and(view).unwrap_or_else(|error| log::warn!("{error}"));
    }
}

async fn follow_sockets(closures: &Closures, state: &State) -> ! {
    let mut ticks = interval(SWEEP_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let closed = tokio::select! {
            _ = ticks.tick() => None,
            closed = closures.next() => closed.ok(),
        };
        if let Some(cookies) = closed
            && !state.listeners.0.lock().await.knows_any(&cookies)
        {
            continue;
        }
        if let Err(error) = state.listeners.with(Listeners::sweep).await {
            log::warn!("{error}");
        }
    }
}
