//! `quicstamp daemon`

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use quicstamp_daemon::{Config, Daemon, Mode, Stop};
use tokio::signal::unix::{SignalKind, signal};

use crate::Global;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interfaces that QUIC packets arrive on
    #[arg(long, short, value_name = "IF", num_args = 1..)]
    interface: Vec<String>,
    /// Run in the driver, or in the network stack, which turns the device's GRO off [default: native]
    #[arg(long, value_parser = PossibleValuesParser::new(["native", "generic"])
        .map(|mode| if mode == "native" { Mode::Native } else { Mode::Generic }))]
    mode: Option<Mode>,
    /// Where to pin links and rings, so that they outlive a crash [default: /sys/fs/bpf/quicstamp]
    #[arg(long, value_name = "DIR")]
    pin_dir: Option<PathBuf>,
    /// Pin nothing: stamping ends with this process
    #[arg(long, conflicts_with = "pin_dir")]
    no_pin: bool,
}

impl Args {
    fn config(self, global: &Global) -> Config {
        let mut config = Config::default();
        if !self.interface.is_empty() {
            config.interfaces = self.interface;
        }
        config.mode = self.mode.unwrap_or(config.mode);
        config.socket = global.socket.clone().unwrap_or(config.socket);
        config.pin = !self.no_pin && (config.pin || self.pin_dir.is_some());
        config.pin_dir = self.pin_dir.unwrap_or(config.pin_dir);
        config
    }
}

pub(crate) fn run(args: Args, global: &Global) -> Result<()> {
    let config = args.config(global);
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
        Daemon::start(config).await?.run(stop).await;
        Ok(())
    })
}
