//! The daemon's settings, from a file and from flags.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use quicstamp_daemon::{self as daemon, Config};

use crate::Global;

#[derive(clap::Args)]
pub(crate) struct Settings {
    /// Where the program runs [default: auto]
    #[arg(long)]
    mode: Option<Mode>,
    /// Whose time packets get [default: auto]
    #[arg(long)]
    clock: Option<Clock>,
    /// Serve Prometheus metrics at this `HOST:PORT` or `[IPV6]:PORT`
    #[arg(long, value_name = "ADDR", value_parser = daemon::address::local)]
    metrics: Option<SocketAddr>,
    /// Pin nothing: stamping ends with this process
    #[arg(long, conflicts_with = "pin_dir")]
    no_pin: bool,
    /// Where `auto` notes the interfaces that have another XDP program [default: /var/lib/quicstamp]
    #[arg(long, value_name = "DIR", env = "QUICSTAMP_STATE_DIR")]
    state_dir: Option<PathBuf>,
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
pub(crate) enum Mode {
    /// For each interface, native if that attaches and does no lasting harm, and else trace
    Auto,
    /// As XDP in the driver; it can give hardware time, and resets the link of some NICs
    Native,
    /// On a tracepoint ahead of GRO; it changes nothing about the device, and needs Linux 6.12
    Trace,
    /// As XDP in the network stack; it bypasses GRO, and so gains nothing over socket timestamps
    Generic,
}

impl From<Mode> for daemon::Mode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Auto => Self::Auto,
            Mode::Native => Self::Native,
            Mode::Trace => Self::Trace,
            Mode::Generic => Self::Generic,
        }
    }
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
    pub(crate) fn config(self, global: &Global) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        config.socket = global.socket.clone().unwrap_or(config.socket);
        config.pin |= self.pin_dir.is_some();
        config.pin_dir = self.pin_dir.unwrap_or(config.pin_dir);
        Ok(config)
    }
}

impl Settings {
    /// An interface from the file may come later. One from the command line must be there.
    pub(crate) fn config(self, interfaces: Vec<String>, global: &Global) -> Result<Config> {
        let file = self.places.config.clone();
        let mut config = self.places.config(global)?;
        config.wait_for_interfaces = interfaces.is_empty();
        if !interfaces.is_empty() {
            config.interfaces = interfaces;
        }
        if let Some(path) = file.filter(|_| config.interfaces.is_empty()) {
            let problem =
                "`interfaces` names none; add a line such as interfaces = [\"eth0\"]".into();
            return Err(daemon::Error::Config { path, problem }.into());
        }
        config.mode = self.mode.map_or(config.mode, Into::into);
        config.clock = self.clock.map_or(config.clock, |clock| match clock {
            Clock::Auto => daemon::Clock::Auto,
            Clock::Hardware => daemon::Clock::Hardware,
            Clock::Kernel => daemon::Clock::Kernel,
        });
        config.metrics = self.metrics.or(config.metrics);
        config.pin &= !self.no_pin;
        config.state_dir = self.state_dir.unwrap_or(config.state_dir);
        Ok(config)
    }
}
