//! `quicstamp daemon` and `quicstamp detach`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::ValueEnum;
use quicstamp_daemon::{self as daemon, Config, Daemon, Stop, hardware};
use sd_notify::NotifyState;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use crate::{Global, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interfaces that QUIC packets arrive on; a bond or a VLAN stands for the devices below it
    #[arg(long, short, value_name = "IF", num_args = 1..)]
    interface: Vec<String>,
    /// Where the program runs [default: native]
    #[arg(long)]
    mode: Option<Mode>,
    /// Whose time packets get [default: auto]
    #[arg(long)]
    clock: Option<Clock>,
    /// Serve Prometheus metrics on this address and port
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
    /// Pin nothing: stamping ends with this process
    #[arg(long, conflicts_with = "pin_dir")]
    no_pin: bool,
    #[command(flatten)]
    places: Places,
}

#[derive(clap::Args)]
pub(crate) struct Places {
    /// Where links and rings are pinned, so that they outlive a crash [default: /sys/fs/bpf/quicstamp]
    #[arg(long, value_name = "DIR")]
    pin_dir: Option<PathBuf>,
    /// A TOML file of settings, which the flags override
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// In the driver, ahead of GRO
    Native,
    /// In the network stack, which works with any driver and turns its GRO off
    Generic,
}

#[derive(Clone, Copy, ValueEnum)]
enum Clock {
    /// The NIC's where it has one, and the kernel's elsewhere
    Auto,
    /// The NIC's; fail where there is none
    Hardware,
    /// The kernel's; leave the NIC's settings alone
    Kernel,
}

impl Places {
    fn config(self, global: &Global) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        config.socket = global.socket.clone().unwrap_or(config.socket);
        config.pin |= self.pin_dir.is_some();
        config.pin_dir = self.pin_dir.unwrap_or(config.pin_dir);
        Ok(config)
    }
}

impl Args {
    fn config(self, global: &Global) -> Result<Config> {
        let mut config = self.places.config(global)?;
        if !self.interface.is_empty() {
            config.interfaces = self.interface;
        }
        config.mode = self.mode.map_or(config.mode, |mode| match mode {
            Mode::Native => daemon::Mode::Native,
            Mode::Generic => daemon::Mode::Generic,
        });
        config.clock = self.clock.map_or(config.clock, |clock| match clock {
            Clock::Auto => daemon::Clock::Auto,
            Clock::Hardware => daemon::Clock::Hardware,
            Clock::Kernel => daemon::Clock::Kernel,
        });
        config.metrics = self.metrics.or(config.metrics);
        config.pin &= !self.no_pin;
        Ok(config)
    }
}

pub(crate) fn run(args: Args, global: &Global) -> Result<()> {
    let config = args.config(global)?;
    crate::block_on(async {
        // Listen first: a signal during the start must not leave half of it behind.
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let mut restart = signal(SignalKind::user_defined2())?;
        let stop = async {
            tokio::select! {
                _ = interrupt.recv() => Stop::Detach,
                _ = terminate.recv() => Stop::Detach,
                _ = hangup.recv() => Stop::Detach,
                _ = restart.recv() => Stop::HandOver,
            }
        };
        let daemon = Daemon::start(config).await?;
        if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
            log::warn!("cannot tell the service manager that the daemon is ready: {error}");
        }
        daemon.run(stop).await;
        Ok(())
    })
}

pub(crate) fn detach(places: Places, global: &Global) -> Result<()> {
    let config = places.config(global)?;
    let detached =
        crate::block_on(async { Ok(daemon::detach(&config, Arc::new(hardware::probe)).await?) })?;
    let text = match &detached[..] {
        [] => format!("Nothing was attached through {}.", config.pin_dir.display()),
        names => format!("Detached from {}.", names.join(", ")),
    };
    Ok(output::print(global.json, &json!({ "detached": detached }), output::plain(&text) + "\n")?)
}
