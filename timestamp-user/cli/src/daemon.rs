//! `quicstamp daemon` and `quicstamp detach`

use anyhow::Result;
use quicstamp_daemon::{self as daemon, Daemon, Stop};
use sd_notify::NotifyState;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use crate::settings::{Places, Settings};
use crate::{Global, output, signals};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interfaces that QUIC packets arrive on; a bond or a VLAN stands for the devices below it
    #[arg(long, short, value_name = "IF", num_args = 1..)]
    interface: Vec<String>,
    #[command(flatten)]
    settings: Settings,
}

pub(crate) fn run(args: Args, global: &Global) -> Result<()> {
    let config = args.settings.config(args.interface, global)?;
    crate::block_on(async {
        // Listen first: a signal during the start must not leave half of it behind.
        let interrupt = signals::unless_ignored(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let hangup = signals::unless_ignored(SignalKind::hangup())?;
        let mut restart = signal(SignalKind::user_defined2())?;
        let stop = async {
            tokio::select! {
                () = interrupt => Stop::Detach,
                _ = terminate.recv() => Stop::Detach,
                () = hangup => Stop::Detach,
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

/// The exit status for a failure. A service manager gets `EX_CONFIG` where a restart would not help.
pub(crate) fn exit_status(error: &anyhow::Error) -> u8 {
    let is_lasting = error.downcast_ref().is_some_and(daemon::Error::is_lasting);
    if is_lasting && std::env::var_os("NOTIFY_SOCKET").is_some() { 78 } else { 1 }
}

pub(crate) fn detach(places: Places, global: &Global) -> Result<()> {
    let config = places.config(global)?;
    let detached = crate::block_on(async { Ok(daemon::detach(&config).await?) })?;
    let text = match &detached[..] {
        [] => format!("Nothing was attached through {}.", config.pin_dir.display()),
        names => format!("Detached from {}.", names.join(", ")),
    };
    output::print(global.json, &json!({ "detached": detached }), output::plain(&text) + "\n")
}
