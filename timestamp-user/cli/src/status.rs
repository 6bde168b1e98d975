//! `quicstamp status`

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use quicstamp_daemon::status::{Clock, Interface, Listener, Source, Status, Withheld};
use serde_json::json;

use crate::Global;
use crate::output::{self, plain, table};

const HOME_AND_CLEAR: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Show it again every second, also while the daemon is away; with --json, one value a line
    #[arg(long, short)]
    watch: bool,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    if !args.watch {
        let status = Status::query(&global.socket())?;
        return output::print(global.json, &status, render(&status));
    }
    let start = if io::stdout().is_terminal() { HOME_AND_CLEAR } else { "\n" };
    loop {
        let is_read = match Status::query(&global.socket()).map_err(|error| error.to_string()) {
            Ok(status) => {
                output::show(global.json, &status, format!("{start}{}", render(&status)))?
            }
            Err(error) => output::show(
                global.json,
                &json!({ "error": error }),
                format!("{start}{}\n", plain(&error)),
            )?,
        };
        if !is_read {
            return Ok(());
        }
        thread::sleep(Duration::from_secs(1));
    }
}

fn render(status: &Status) -> String {
    let pins = status
        .pin_dir
        .as_ref()
        .map_or("unpinned".into(), |path| format!("pinned at {}", path.display()));
    let mut text = format!("quicstamp {}, {}\n\n", plain(&status.version), plain(&pins));

    let heading = [
        "INTERFACE",
        "MODE",
        "STATE",
        "CLOCK",
        "STAMPED",
        "SHARED RING",
        "DUPLICATE",
        "UNPARSEABLE",
    ];
    text += &table(heading, status.interfaces.iter().map(interface_row));
    for Interface { name, error, clock, mode, mode_reason, turned_off, blind, .. } in
        &status.interfaces
    {
        if let Some(reason) = mode_reason.as_ref().filter(|_| mode_reason != blind) {
            text += &(plain(&format!("{name} is in {mode} mode: {reason}")) + "\n");
        }
        if let Some(why) = blind {
            text += &(plain(&format!("{name} is blind: {why}")) + "\n");
        }
        if !turned_off.is_empty() {
            let lost = turned_off.join(", ");
            text += &(plain(&format!("{name} has {lost} off until XDP is detached")) + "\n");
        }
        let kernel_time =
            clock.reason.as_ref().map(|reason| format!("{name} has kernel time: {reason}"));
        text.extend(error.clone().or(kernel_time).map(|remark| plain(&remark) + "\n"));
    }

    text.push('\n');
    for Withheld { address, reason, .. } in &status.withheld {
        text += &(plain(&format!("{address} gets no rings: {reason}")) + "\n");
    }
    if status.listeners.is_empty() {
        return text + "No socket has rings.\n";
    }
    let heading = ["LISTENER", "USER", "SOCKETS", "ID LENGTH", "RINGS", "DEPTH", "MEMORY"];
    text + &table(heading, status.listeners.iter().map(listener_row))
}

fn interface_row(interface: &Interface) -> [String; 8] {
    let Interface { name, mode, clock, counters, .. } = interface;
    let state = match (interface.program_id, interface.up) {
        (None, _) => "not attached",
        _ if interface.blind.is_some() => "blind",
        (Some(_), false) => "attached, down",
        (Some(_), true) => "attached",
    };
    [
        name.clone(),
        mode.to_string(),
        state.into(),
        describe(clock),
        counters.stamped.to_string(),
        counters.shared_ring.to_string(),
        counters.duplicate.to_string(),
        counters.unparseable.to_string(),
    ]
}

fn describe(clock: &Clock) -> String {
    match (clock.source, clock.error_ns) {
        (Source::Hardware, Some(error)) => format!("hardware, within {error} ns"),
        (Source::Hardware, None) => "hardware".into(),
        (Source::Kernel, _) => "kernel".into(),
    }
}

fn listener_row(listener: &Listener) -> [String; 7] {
    [
        listener.address.to_string(),
        listener.uid.to_string(),
        listener.sockets.to_string(),
        listener.connection_id_len.to_string(),
        listener.rings.to_string(),
        listener.depth.to_string(),
        format!("{:.1} MiB", listener.bytes as f64 / f64::from(1 << 20)),
    ]
}
