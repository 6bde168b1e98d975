//! Who has which rings.
//!
//! Changing the map of maps waits for an RCU grace period, so these methods block for milliseconds.

mod binding;
mod ledger;
pub(crate) mod live;
mod rings;
mod routes;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::maps::MapData;
use quicstamp_client::control::Registration;
use quicstamp_common::maps::MAX_LISTENERS;
use quicstamp_common::quic::MAX_ID_LEN;
use quicstamp_common::ring::Geometry;
use tokio::sync::oneshot;

use self::binding::Binding;
pub(crate) use self::binding::Socket;
use self::ledger::Ledger;
use self::rings::Rings;
use self::routes::Routes;
use crate::pins::{Kind, Pins};
use crate::program::SharedMaps;
use crate::sys::bpf;
use crate::{Error, Limits, status};

/// How long adopted rings wait for their client. The library asks again within a second.
const ADOPTION_GRACE: Duration = Duration::from_secs(10);

/// Why a client gets no rings. The client sees the message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Invalid(#[from] quicstamp_client::Error),
    #[error("the socket has no port; bind it before registering")]
    Unbound,
    #[error("the socket is in another network namespace than the daemon; run a daemon in that one")]
    OtherNamespace,
    #[error(
        "the socket is bound to a device that the program is not on; leave it unbound, or bind it to a physical interface of the daemon's"
    )]
    OtherDevice,
    #[error("another socket has registered this address {0}; sockets that share a port must agree")]
    Conflict(&'static str),
    #[error(
        "the limit `{name}` = {value} is reached; use less, or raise it in the daemon's [limits]"
    )]
    Limit { name: &'static str, value: u64 },
    #[error(transparent)]
    Failed(#[from] Error),
}

impl Refusal {
    /// Refuses if `wanted` is above the limit `value`.
    pub(crate) fn limit(name: &'static str, wanted: u64, value: u64) -> Result<(), Self> {
        if wanted > value { Err(Self::Limit { name, value }) } else { Ok(()) }
    }
}

/// One socket's right to its listener's rings.
pub(crate) struct Grant {
    pub(crate) id: u64,
    pub(crate) rings: OwnedFd,
    pub(crate) bytes: u64,
    /// Ends when the socket is found to be gone.
    pub(crate) revoked: oneshot::Receiver<()>,
}

struct Listener {
    rings: Rings,
    /// By grant. There are several with `SO_REUSEPORT`.
    holders: HashMap<u64, Holder>,
    /// When rings from an earlier daemon are freed, unless a client has claimed them.
    unclaimed_until: Option<Instant>,
}

struct Holder {
    cookie: u64,
    _revoke_on_drop: oneshot::Sender<()>,
}

pub(crate) struct Listeners {
    /// By number, which is the index in `map`.
    all: BTreeMap<u32, Listener>,
    map: MapData,
    routes: Routes,
    addresses: BTreeSet<IpAddr>,
    ledger: Ledger,
    limits: Limits,
    pins: Arc<Pins>,
    last_grant: u64,
}

impl Listeners {
    /// Starts with the rings that an earlier daemon pinned, so their clients miss no stamp.
    pub(crate) fn new(
        maps: SharedMaps,
        limits: Limits,
        pins: Arc<Pins>,
        addresses: BTreeSet<IpAddr>,
    ) -> Result<Self, Error> {
        let mut this = Self {
            all: BTreeMap::new(),
            map: maps.listeners,
            routes: Routes::new(maps.ports, maps.routes)?,
            addresses,
            ledger: Ledger::new()?,
            limits,
            pins,
            last_grant: 0,
        };
        for (number, pinned) in this.pins.list(Kind::Rings) {
            match Rings::adopt(pinned).and_then(|rings| this.insert(number, rings)) {
                Ok(listener) => listener.unclaimed_until = Some(Instant::now() + ADOPTION_GRACE),
                Err(error) => {
                    log::warn!("{error}; its client will get new ones");
                    this.pins.remove(Kind::Rings, number);
                }
            }
        }
        this.sweep()?;
        this.update_routes();
        Ok(this)
    }

    pub(crate) fn register(
        &mut self,
        uid: u32,
        socket: Socket,
        wanted: Registration,
    ) -> Result<Grant, Refusal> {
        use quicstamp_client::Error::{ConnectionIdLen, Geometry as BadGeometry};

        let Registration { connection_id_len, rings, depth } = wanted;
        let geometry = Geometry::new(rings, depth).ok_or(BadGeometry { rings, depth })?;
        if connection_id_len > MAX_ID_LEN {
            return Err(ConnectionIdLen(connection_id_len.into()).into());
        }
        // The port's last owner may still map its rings, so they must not pass to the next.
        self.sweep()?;
        self.check_listener_limits(uid)?;

        let same_address = self
            .all
            .iter()
            .find(|(_, other)| other.rings.binding().address == socket.binding.address);
        let number = match same_address {
            Some((&number, other)) => {
                other.admits(uid, &socket.binding, connection_id_len).map(|()| number)?
            }
            None => {
                self.ledger.check(uid, geometry.bytes(), &self.limits)?;
                let free = (0..MAX_LISTENERS as u32).find(|number| !self.all.contains_key(number));
                let number =
                    free.ok_or(Refusal::Limit { name: "listeners", value: MAX_LISTENERS as u64 })?;
                self.insert(number, Rings::create(uid, &socket, connection_id_len, geometry)?)?;
                self.update_routes();
                log::info!("user {uid} registered {}", socket.binding.address);
                number
            }
        };
        self.grant(number, socket.cookie)
    }

    fn grant(&mut self, number: u32, cookie: u64) -> Result<Grant, Refusal> {
        let listener = self.all.get_mut(&number).ok_or(Refusal::Unbound)?;
        let rings = listener
            .rings
            .as_fd()
            .try_clone_to_owned()
            .map_err(Error::system("share the rings"))?;
        let (revoke, revoked) = oneshot::channel();
        self.last_grant += 1;
        listener.holders.insert(self.last_grant, Holder { cookie, _revoke_on_drop: revoke });
        listener.unclaimed_until = None;
        Ok(Grant {
            id: self.last_grant,
            rings,
            bytes: listener.rings.header.geometry.bytes(),
            revoked,
        })
    }

    fn check_listener_limits(&self, uid: u32) -> Result<(), Refusal> {
        let (mut all, mut own) = (1, 1);
        for listener in self.all.values() {
            all += listener.holders.len() as u64;
            own += if listener.rings.header.uid == uid { listener.holders.len() as u64 } else { 0 };
        }
        Refusal::limit("listeners-per-user", own, self.limits.listeners_per_user as u64)?;
        Refusal::limit("listeners", all, self.limits.listeners as u64)
    }

    fn insert(&mut self, number: u32, rings: Rings) -> Result<&mut Listener, Error> {
        let descriptor: BorrowedFd<'_> = rings.as_fd();
        self.ledger.add(rings.header.uid, rings.header.geometry.bytes(), descriptor)?;
        bpf::set_inner_map(&self.map, number, Some(descriptor))
            .map_err(Error::system("install the rings"))?;
        self.pins.add(Kind::Rings, number, descriptor);
        let listener = Listener { rings, holders: HashMap::new(), unclaimed_until: None };
        Ok(self.all.entry(number).insert_entry(listener).into_mut())
    }

    /// Ends a grant whose client has gone.
    pub(crate) fn release(&mut self, grant: u64) {
        self.all.values_mut().for_each(|listener| drop(listener.holders.remove(&grant)));
        self.free_unheld();
    }

    /// Whether a grant depends on any of these sockets.
    pub(crate) fn knows_any(&self, cookies: &[u64]) -> bool {
        self.all.values().any(|listener| {
            cookies.contains(&listener.rings.header.cookie)
                || listener.holders.values().any(|holder| cookies.contains(&holder.cookie))
        })
    }

    /// Ends the grants whose sockets are closed, or no longer bound as they were.
    pub(crate) fn sweep(&mut self) -> Result<(), Error> {
        if self.all.is_empty() {
            return Ok(());
        }
        let live = live::udp_sockets()
            .map_err(Error::system("list the UDP sockets, for which the kernel needs udp_diag"))?;
        let now = Instant::now();
        for Listener { rings, holders, unclaimed_until } in self.all.values_mut() {
            let binding = rings.binding();
            let is_bound = |cookie| live.get(&cookie) == Some(&(binding.address, binding.device));
            holders.retain(|_, holder| is_bound(holder.cookie));
            unclaimed_until.take_if(|deadline| now >= *deadline || !is_bound(rings.header.cookie));
        }
        self.free_unheld();
        Ok(())
    }

    pub(crate) fn free_all(&mut self) {
        std::mem::take(&mut self.all)
            .into_keys()
            .for_each(|number| self.pins.remove(Kind::Rings, number));
    }

    fn free_unheld(&mut self) {
        let is_unheld = |_: &u32, listener: &mut Listener| {
            listener.holders.is_empty() && listener.unclaimed_until.is_none()
        };
        let unheld: Vec<_> = self.all.extract_if(.., is_unheld).collect();
        if !unheld.is_empty() {
            // This stops the stamps at once. What follows only frees memory.
            self.update_routes();
        }
        for (number, listener) in unheld {
            self.pins.remove(Kind::Rings, number);
            match bpf::set_inner_map(&self.map, number, None) {
                Ok(()) => log::info!("freed the rings of {}", listener.rings.binding().address),
                Err(error) => log::warn!(
                    "cannot free the rings of {}: {error}",
                    listener.rings.binding().address
                ),
            }
        }
    }

    pub(crate) fn set_addresses(&mut self, addresses: BTreeSet<IpAddr>) {
        self.addresses = addresses;
        self.update_routes();
    }

    fn update_routes(&mut self) {
        let bindings =
            self.all.iter().map(|(&number, listener)| (number, listener.rings.binding()));
        self.routes.update(bindings, &self.addresses);
    }

    pub(crate) fn ring_bytes(&mut self) -> u64 {
        self.ledger.total()
    }

    pub(crate) fn status(&self) -> Vec<status::Listener> {
        let entry = |Listener { rings, holders, .. }: &Listener| status::Listener {
            address: rings.binding().address,
            uid: rings.header.uid,
            sockets: holders.len(),
            connection_id_len: rings.header.id_len,
            rings: rings.header.geometry.rings(),
            depth: rings.header.geometry.depth(),
            bytes: rings.header.geometry.bytes(),
        };
        self.all.values().map(entry).collect()
    }
}

impl Listener {
    /// Whether a second socket on the same address may share the rings.
    fn admits(&self, uid: u32, binding: &Binding, id_len: u8) -> Result<(), Refusal> {
        let header = &self.rings.header;
        Err(Refusal::Conflict(match () {
            () if header.uid != uid => "for another user",
            () if header.id_len != id_len => "with another connection ID length",
            () if self.rings.binding() != *binding => "with another device or IPV6_V6ONLY",
            () => return Ok(()),
        }))
    }
}
