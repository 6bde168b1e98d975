//! `quicstamp status`

use anyhow::Result;
use quicstamp_daemon::status::{Interface, Listener, Status};

use crate::Global;
use crate::output::{self, plain, table};

pub(crate) fn run(global: &Global) -> Result<()> {
    let status = Status::query(&global.socket())?;
    Ok(output::print(global.json, &status, render(&status))?)
}

fn render(status: &Status) -> String {
    let pins = status
        .pin_dir
        .as_ref()
        .map_or("unpinned".into(), |path| format!("pinned at {}", path.display()));
    let mut text = format!("quicstamp {}, {}\n\n", plain(&status.version), plain(&pins));

    let heading =
        ["INTERFACE", "MODE", "STATE", "STAMPED", "SHARED RING", "DUPLICATE", "UNPARSEABLE"];
    text += &table(heading, status.interfaces.iter().map(interface_row));
    for error in status.interfaces.iter().filter_map(|interface| interface.error.as_ref()) {
        text += &format!("! {}\n", plain(error));
    }

    text.push('\n');
    if status.listeners.is_empty() {
        return text + "No socket has registered.\n";
    }
    let heading = ["LISTENER", "USER", "SOCKETS", "ID LENGTH", "RINGS", "DEPTH", "MEMORY"];
    text + &table(heading, status.listeners.iter().map(listener_row))
}

fn interface_row(interface: &Interface) -> [String; 7] {
    let Interface { name, mode, counters, .. } = interface;
    let state = match (interface.program_id, interface.up) {
        (None, _) => "not attached",
        (Some(_), false) => "attached, down",
        (Some(_), true) => "attached",
    };
    [
        name.clone(),
        mode.to_string(),
        state.into(),
        counters.stamped.to_string(),
        counters.shared_ring.to_string(),
        counters.duplicate.to_string(),
        counters.unparseable.to_string(),
    ]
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
