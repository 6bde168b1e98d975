use std::fmt;
use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use quicstamp_client::control::DEFAULT_SOCKET;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Error, address};

/// No configuration is anywhere near this long.
const MAX_FILE_LEN: u64 = 1 << 20;

/// The daemon's settings.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[non_exhaustive]
pub struct Config {
    /// The version of the file's format.
    #[serde(deserialize_with = "version")]
    version: u32,
    /// The interfaces to stamp on.
    pub interfaces: Vec<String>,
    /// Whether one of those that is missing is waited for. Otherwise it is an error.
    #[serde(skip)]
    pub wait_for_interfaces: bool,
    /// Where the program runs.
    pub mode: Mode,
    /// Whose time packets get.
    pub clock: Clock,
    /// Where to serve Prometheus metrics, if anywhere.
    #[serde(deserialize_with = "local_address")]
    pub metrics: Option<SocketAddr>,
    /// The control socket.
    pub socket: PathBuf,
    /// Whether links and rings are pinned, so that they outlive the daemon.
    pub pin: bool,
    /// The directory for the pins, on a BPF file system.
    pub pin_dir: PathBuf,
    /// The directory for what must outlive a reboot.
    pub state_dir: PathBuf,
    /// The users, by name or number, who get rings even where the host has NAT.
    #[serde(deserialize_with = "accounts")]
    pub trusted_users: Vec<String>,
    /// The same for the members of groups.
    #[serde(deserialize_with = "accounts")]
    pub trusted_groups: Vec<String>,
    /// What clients may take.
    pub limits: Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            version: 1,
            interfaces: Vec::new(),
            wait_for_interfaces: false,
            trusted_users: Vec::new(),
            trusted_groups: Vec::new(),
            clock: Clock::Auto,
            metrics: None,
            mode: Mode::Auto,
            socket: DEFAULT_SOCKET.into(),
            pin: true,
            pin_dir: "/sys/fs/bpf/quicstamp".into(),
            state_dir: "/var/lib/quicstamp".into(),
            limits: Limits::default(),
        }
    }
}

impl Config {
    /// Reads a TOML file. What it leaves out has its default.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        let read =
            File::open(path).and_then(|file| file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes));
        let config = read.map_err(|error| error.to_string()).and_then(|_| Self::parse(&bytes));
        config.map_err(|problem| Error::Config { path: path.into(), problem })
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() as u64 > MAX_FILE_LEN {
            return Err("the file is over 1 MiB; name the daemon's TOML file".into());
        }
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let line = |offset| bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count() + 1;
        // UTF-16 without a byte-order mark is valid UTF-8, but full of zeros.
        let text = str::from_utf8(bytes)
            .map_err(|error| error.valid_up_to())
            .and_then(|text| text.find('\0').map_or(Ok(text), Err));
        let text = text.map_err(|offset| {
            format!("line {}: this is not UTF-8; save the file as UTF-8", line(offset))
        })?;
        toml::from_str(text).map_err(|error| {
            format!(
                "line {}: {}",
                line(error.span().map_or(0, |span| span.start)),
                error.message().trim_end()
            )
        })
    }
}

fn version<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    match u32::deserialize(input)? {
        1 => Ok(1),
        other => Err(D::Error::custom(format!(
            "this release reads version 1, not {other}; upgrade quicstamp"
        ))),
    }
}

fn local_address<'de, D: Deserializer<'de>>(input: D) -> Result<Option<SocketAddr>, D::Error> {
    address::local(&String::deserialize(input)?).map(Some).map_err(D::Error::custom)
}

/// A number may be written with or without quotes.
fn accounts<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a name or a number")]
    enum Account {
        Name(String),
        Number(u32),
    }
    let text = |account| match account {
        Account::Name(name) => name,
        Account::Number(number) => number.to_string(),
    };
    Ok(Vec::deserialize(input)?.into_iter().map(text).collect())
}

/// Whose time packets get.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Clock {
    /// The NIC's where it has one, and the kernel's elsewhere.
    Auto,
    /// As `Auto`, but an interface without hardware time is an error.
    Hardware,
    /// The kernel's. The NIC's settings stay untouched.
    Kernel,
}

/// Where the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// For each interface, `Native` if that attaches and does no lasting harm, and else `Trace`.
    Auto,
    /// As XDP in the driver, ahead of GRO.
    Native,
    /// On a tracepoint just ahead of GRO. It changes nothing about the device.
    Trace,
    /// As XDP in the network stack, which keeps the device's packets out of GRO.
    Generic,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Native => "native",
            Self::Trace => "trace",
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
    /// Pairs of an address and a port that lead one user's packets to their rings in one step.
    /// Further addresses take a slower way.
    pub routes_per_user: usize,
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
            routes_per_user: 4096,
            idle_connections: 512,
            idle_connections_per_user: 64,
            idle_timeout_ms: 2000,
            message_bytes: 4096,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packaged_file_shows_the_defaults() {
        let packaged = include_str!("../../../packaging/quicstamp.toml");
        assert_eq!(Config::parse(packaged.as_bytes()), Ok(Config::default()));
        let is_setting = |line: &&str| {
            !line.starts_with("# ") && !line.contains("eth0") && !line.contains("9464")
        };
        let uncommented: Vec<_> =
            packaged.lines().filter(is_setting).map(|line| line.trim_start_matches('#')).collect();
        assert!(uncommented.iter().filter(|line| line.contains(" = ")).count() > 12);
        assert_eq!(Config::parse(uncommented.join("\n").as_bytes()), Ok(Config::default()));
    }

    #[test]
    fn a_byte_order_mark_and_crlf_are_fine() {
        let config = Config::parse(
            "\u{feff}interfaces = ['a']\r\n[limits]\r\nmemory-mib = 5\r\n".as_bytes(),
        )
        .unwrap();
        assert_eq!((config.interfaces, config.limits.memory_mib), (vec!["a".to_owned()], 5));
    }

    #[test]
    fn a_mistake_names_its_line() {
        for (text, expected) in [
            (
                &b"\xef\xbb\xbf\r\n\r\ninterface = []"[..],
                "line 3: unknown field `interface`, expected one of",
            ),
            (b"[limits]\nlisteners = 1\nmemory_mib = 1", "line 3: unknown field `memory_mib`"),
            (b"\nclock = 'ptp'", "line 2: unknown variant `ptp`"),
            (b"\nmetrics = 'localhost'", "line 2: \"localhost\" is no address"),
            (b"[limits]\nlisteners = -1", "line 2: invalid value"),
            (b"\ntrusted-users = ['www', 33, -1]", "line 2: expected a name or a number"),
            (b"pin = true\npin = false", "line 2: duplicate key"),
            (b"version = 2", "line 1: this release reads version 1"),
            (b"\n# caf\xe9", "line 2: this is not UTF-8"),
            (b"p\0i\0n\0", "line 1: this is not UTF-8"),
        ] {
            let error = Config::parse(text).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
