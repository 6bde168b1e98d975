use std::fmt;
use std::path::PathBuf;

use quicstamp_client::control::DEFAULT_SOCKET;
use serde::{Deserialize, Serialize};

/// The daemon's settings.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Config {
    /// The interfaces to stamp on.
    pub interfaces: Vec<String>,
    /// Where the program runs.
    pub mode: Mode,
    /// The control socket.
    pub socket: PathBuf,
    /// Whether links and rings are pinned, so that they outlive the daemon.
    pub pin: bool,
    /// The directory for the pins, on a BPF file system.
    pub pin_dir: PathBuf,
    /// What clients may take.
    pub limits: Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            mode: Mode::Native,
            socket: DEFAULT_SOCKET.into(),
            pin: true,
            pin_dir: "/sys/fs/bpf/quicstamp".into(),
            limits: Limits::default(),
        }
    }
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// In the driver, ahead of GRO.
    Native,
    /// In the network stack, which turns the device's GRO off.
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

/// What clients may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Limits {
    /// Registered sockets in all.
    pub listeners: usize,
    /// Registered sockets of one user.
    pub listeners_per_user: usize,
    /// Ring memory in all.
    pub memory_mib: u32,
    /// Ring memory of one user.
    pub memory_mib_per_user: u32,
    /// Control connections that hold no grant, in all.
    pub idle_connections: usize,
    /// Control connections of one user that hold no grant.
    pub idle_connections_per_user: usize,
    /// How long a client may take over a message.
    pub idle_timeout_ms: u32,
    /// The length of a request.
    pub message_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            listeners: 1024,
            listeners_per_user: 256,
            memory_mib: 2048,
            memory_mib_per_user: 512,
            idle_connections: 512,
            idle_connections_per_user: 64,
            idle_timeout_ms: 2000,
            message_bytes: 4096,
        }
    }
}
