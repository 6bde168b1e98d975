//! What a running daemon reports. These are the JSON fields of `quicstamp status`.

use std::iter::Sum;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use quicstamp_client::control::{Connection, Reply, Request};
use serde::{Deserialize, Serialize};

use crate::Mode;

/// The daemon as a whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The daemon's release.
    pub version: String,
    /// Where links and rings are pinned, if they are.
    pub pin_dir: Option<PathBuf>,
    /// The interfaces that the program is on, or should be.
    pub interfaces: Vec<Interface>,
    /// The registered addresses.
    pub listeners: Vec<Listener>,
    /// The sockets that get no rings because of NAT, up to 256 of them.
    #[serde(default)]
    pub withheld: Vec<Withheld>,
    /// The memory of all rings, with those that a client still maps after its grant has ended.
    pub ring_bytes: u64,
    /// The sums over all interfaces.
    pub counters: Counters,
}

impl Status {
    /// Asks the daemon that listens at `socket`.
    pub fn query(socket: &Path) -> Result<Self, quicstamp_client::Error> {
        let connection = Connection::open(socket)?;
        match connection.ask(Request::Status, None)? {
            (Reply::Status(status), _) => Ok(status),
            _ => Err(connection.unexpected()),
        }
    }
}

/// One interface.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Interface {
    /// Its present name.
    pub name: String,
    /// Where the program runs.
    pub mode: Mode,
    /// Whether `auto` has chosen that.
    #[serde(default)]
    pub auto: bool,
    /// Why `auto` has not taken native XDP, or why the tracepoint sees nothing.
    pub mode_reason: Option<String>,
    /// The offloads that the driver has turned off for XDP, as `ethtool -k` names them.
    #[serde(default)]
    pub turned_off: Vec<String>,
    /// Whether it is up.
    pub up: bool,
    /// The id of the program, while that is attached.
    pub program_id: Option<u32>,
    /// Why the program is not attached.
    pub error: Option<String>,
    /// Why the program gets no packets although it is attached, and the cure.
    #[serde(default)]
    pub blind: Option<String>,
    /// Whose time the packets get.
    pub clock: Clock,
    /// What the program has counted since this daemon attached it.
    pub counters: Counters,
}

/// The time on one interface.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Clock {
    /// What most of the latest packets got.
    pub source: Source,
    /// Why that is not hardware time.
    pub reason: Option<String>,
    /// How far the mapping of the NIC's clock may be off.
    pub error_ns: Option<u64>,
    /// How much faster the NIC's clock runs than the kernel's.
    pub drift_ppm: Option<f64>,
    /// How often the NIC's clock was seen to step.
    pub steps: u64,
}

/// Whose time a packet gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The NIC's.
    Hardware,
    /// The kernel's, read by the program.
    #[default]
    Kernel,
}

/// Counts of packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counters {
    /// Stamped, from any source.
    pub stamped: u64,
    /// Of those, stamped with the NIC's time.
    pub hardware: u64,
    /// Of those, stamped into a ring that another connection holds.
    pub shared_ring: u64,
    /// Not stamped, because the ring held an earlier copy.
    pub duplicate: u64,
    /// Not stamped, because the ring's index had no room.
    pub crowded: u64,
    /// Not stamped, because a header was malformed or the datagram has no fingerprint.
    pub unparseable: u64,
}

impl Sum for Counters {
    fn sum<I: Iterator<Item = Self>>(counters: I) -> Self {
        counters.fold(Self::default(), |a, b| Self {
            stamped: a.stamped + b.stamped,
            hardware: a.hardware + b.hardware,
            shared_ring: a.shared_ring + b.shared_ring,
            duplicate: a.duplicate + b.duplicate,
            crowded: a.crowded + b.crowded,
            unparseable: a.unparseable + b.unparseable,
        })
    }
}

/// A socket that gets no rings.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Withheld {
    /// What it is bound to.
    pub address: SocketAddr,
    /// The user who asked.
    pub uid: u32,
    /// The cause and the cure.
    pub reason: String,
}

/// One registered address with its rings.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listener {
    /// What its sockets are bound to.
    pub address: SocketAddr,
    /// The user who registered.
    pub uid: u32,
    /// How many sockets share the rings. Zero means adopted, and not yet claimed by its client.
    pub sockets: usize,
    /// The length of its connection IDs.
    pub connection_id_len: u8,
    /// The number of rings.
    pub rings: u32,
    /// The stamps per ring.
    pub depth: u32,
    /// The memory of the rings.
    pub bytes: u64,
}
