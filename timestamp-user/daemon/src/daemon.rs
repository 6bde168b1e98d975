//! Starts the parts, and keeps them in step with the host.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::{Mutex, watch};
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::control::{self, ControlSocket};
use crate::hardware::{self, Probe};
use crate::interfaces::{self, Attacher, Interfaces, View};
use crate::listeners::Listeners;
use crate::listeners::live::Closures;
use crate::netlink::Netlink;
use crate::pins::{Kind, Pins};
use crate::program::Loader;
use crate::status::Status;
use crate::{Config, Error, metrics, sys};

/// How often grants are checked, for what the kernel sends no notice of: a socket that gives up
/// its port by disconnecting.
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// How often interfaces are checked without a notice. A forced detach sends none.
const RECHECK_INTERVAL: Duration = Duration::from_secs(5);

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
    netlink: Netlink,
    closures: Closures,
    state: State,
}

/// What the daemon's tasks share.
#[derive(Clone)]
pub(crate) struct State {
    pub(crate) listeners: Blocking<Listeners>,
    interfaces: Blocking<Interfaces>,
    pub(crate) view: watch::Sender<View>,
    pins: Arc<Pins>,
}

impl Daemon {
    /// Attaches to the interfaces. If it fails, the host is as it was.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::start_on(config, Arc::new(hardware::probe)).await
    }

    /// Like [`start`](Self::start), with `probe` to find the NICs' clocks.
    pub async fn start_on(config: Config, probe: Probe) -> Result<Self, Error> {
        let netlink = Netlink::open()?;
        let devices = netlink.devices().await?;
        Interfaces::resolve(&config, &devices)?;
        sys::check_capabilities()?;
        sys::raise_descriptor_limit();
        ControlSocket::check(&config.socket)?;

        let metrics = config.metrics.map(metrics::bind).transpose()?;
        let pins =
            Arc::new(if config.pin { Pins::open(&config.pin_dir)? } else { Pins::default() });
        let closures = Closures::subscribe().map_err(Error::system("follow UDP sockets"))?;
        let socket = ControlSocket::bind(&config.socket)?;
        let (loader, maps) = Loader::new()?;
        // The adopted rings are in place before the new program is, so no packet misses its stamp.
        let listeners =
            Listeners::new(maps, config.limits, pins.clone(), netlink.addresses().await?)?;
        let attacher =
            Attacher { loader, pins: pins.clone(), mode: config.mode, clock: config.clock, probe };
        let interfaces = Interfaces::attach(&config, attacher, devices)?;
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
        };
        Ok(Self { config, socket, metrics, netlink, closures, state })
    }

    /// Serves until `stop` is ready.
    pub async fn run(mut self, stop: impl Future<Output = Stop>) {
        let state = &self.state;
        let stop = tokio::select! {
            stop = stop => stop,
            never = control::serve(&self.socket, state, self.config.limits) => never,
            never = metrics::serve(self.metrics.as_ref(), state) => never,
            never = follow_network(&mut self.netlink, state) => never,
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
pub async fn detach(config: &Config, probe: Probe) -> Result<Vec<String>, Error> {
    sys::check_capabilities()?;
    let mut detached = Vec::new();
    if let Some(pins) = Pins::existing(&config.pin_dir)? {
        let devices = Netlink::open()?.devices().await?;
        for (index, link) in pins.list(Kind::Link) {
            detached.extend(interfaces::remove_leftover(&pins, &probe, &devices, index, &link));
        }
        for kind in [Kind::Rings, Kind::Nic] {
            pins.list(kind).into_iter().for_each(|(number, _)| pins.remove(kind, number));
        }
    } else if Status::query(&config.socket).is_ok() {
        return Err(Error::StillRunning(config.socket.clone()));
    }
    ControlSocket::remove_if_stale(&config.socket);
    Ok(detached)
}

async fn follow_network(netlink: &mut Netlink, state: &State) -> ! {
    loop {
        let _ = timeout(RECHECK_INTERVAL, netlink.changed()).await;
        match netlink.addresses().await {
            Ok(addresses) => {
                state.listeners.with(|listeners| listeners.set_addresses(addresses)).await
            }
            Err(error) => log::warn!("{error}"),
        }
        match netlink.devices().await {
            Ok(devices) => drop(state.view.send_replace(
                state.interfaces.with(|interfaces| interfaces.follow(devices)).await,
            )),
            Err(error) => log::warn!("{error}"),
        }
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

impl State {
    pub(crate) async fn status(&self) -> Status {
        let interfaces = self.view.borrow().status();
        let mut listeners = self.listeners.0.lock().await;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pin_dir: self.pins.directory().map(|path| path.to_string_lossy().into_owned().into()),
            counters: interfaces.iter().map(|interface| interface.counters).sum(),
            interfaces,
            listeners: listeners.status(),
            ring_bytes: listeners.ring_bytes(),
        }
    }
}

/// A value whose methods wait for the kernel, and so must run off the event loop.
pub(crate) struct Blocking<T>(Arc<Mutex<T>>);

impl<T: Send + 'static> Blocking<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    pub(crate) async fn with<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> R {
        let mut value = self.0.clone().lock_owned().await;
        off_the_loop(move || work(&mut value)).await
    }
}

/// Runs `work` on a thread that may block.
pub(crate) async fn off_the_loop<R: Send + 'static>(
    work: impl FnOnce() -> R + Send + 'static,
) -> R {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

impl<T> Clone for Blocking<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
