//! Who has which rings.
//!
//! Changing the map of maps waits for an RCU grace period, so these methods block for milliseconds.

mod binding;
mod ledger;
pub(crate) mod live;
mod refusal;
mod rings;
mod routes;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aya::maps::MapData;
use quicstamp_client::control::Registration;
use quicstamp_common::maps::MAX_LISTENERS;
use quicstamp_common::quic::MAX_ID_LEN;
use quicstamp_common::ring::Geometry;
use tokio::sync::oneshot;

pub(crate) use self::binding::Socket;
use self::ledger::Ledger;
pub(crate) use self::refusal::Refusal;
use self::rings::Rings;
use self::routes::Routes;
use crate::host::Addresses;
use crate::nat::Nat;
use crate::pins::{Kind, Pins};
use crate::program::SharedMaps;
use crate::sys::bpf;
use crate::trust::Trust;
use crate::{Error, Limits, status};

/// How long adopted rings wait for their client. The library asks again within a second.
const ADOPTION_GRACE: Duration = Duration::from_secs(10);

/// The most withheld sockets that `status` shows.
const MAX_WITHHELD: usize = 256;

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
    /// The sockets that held the rings under an earlier daemon, and have not claimed them yet.
    expected: BTreeSet<u64>,
    /// Whether their user may turn out to be trusted.
    may_be_trusted: bool,
}

struct Holder {
    cookie: u64,
    is_trusted: bool,
    _revoke_on_drop: oneshot::Sender<()>,
}

pub(crate) struct Listeners {
    /// By number, which is the index in `map`.
    all: BTreeMap<u32, Listener>,
    map: MapData,
    routes: Routes,
    nat: Nat,
    /// By the cookies of their sockets.
    withheld: BTreeMap<u64, status::Withheld>,
    ledger: Ledger,
    limits: Limits,
    pins: Arc<Pins>,
    /// The sockets that have a pin of their own.
    pinned_sockets: BTreeSet<u64>,
    /// Until when sockets are expected.
    grace: Instant,
    last_grant: u64,
}

impl Listeners {
    /// Starts with the rings that an earlier daemon pinned, so their clients miss no stamp.
    pub(crate) fn new(
        maps: SharedMaps,
        limits: Limits,
        pins: Arc<Pins>,
        trust: &Trust,
    ) -> Result<Self, Error> {
        let mut this = Self {
            all: BTreeMap::new(),
            routes: Routes::new(
                [maps.ports, maps.routes, maps.local, maps.epoch],
                limits.routes_per_user,
            )?,
            map: maps.listeners,
            nat: Nat::for_daemon(),
            withheld: BTreeMap::new(),
            ledger: Ledger::new()?,
            limits,
            pinned_sockets: pins.numbers(Kind::Socket).collect(),
            pins,
            grace: Instant::now() + ADOPTION_GRACE,
            last_grant: 0,
        };
        let joined = this.pins.list::<u64>(Kind::Socket).into_iter();
        let joined: Vec<_> = joined
            .filter_map(|(cookie, pin)| Some((cookie, Rings::adopt(pin).ok()?.header)))
            .collect();
        for (number, pinned) in this.pins.list(Kind::Rings) {
            match Rings::adopt(pinned).and_then(|rings| this.insert(number, rings)) {
                Ok(Listener { rings, expected, may_be_trusted, .. }) => {
                    *may_be_trusted = trust.may_cover(rings.header.uid);
                    let others = joined.iter().filter(|(_, header)| *header == rings.header);
                    expected.extend(others.map(|&(cookie, _)| cookie).chain([rings.header.cookie]));
                }
                Err(error) => {
                    log::warn!("{error}; its client will get new ones");
                    this.pins.remove(Kind::Rings, number);
                }
            }
        }
        this.sweep()?;
        this.set_addresses(Addresses::list()?)?;
        Ok(this)
    }

    /// Starts the wait for the earlier daemon's clients anew, now that they can be answered.
    pub(crate) fn begin_grace(&mut self) {
        self.grace = Instant::now() + ADOPTION_GRACE;
    }

    pub(crate) fn register(
        &mut self,
        (uid, is_trusted): (u32, bool),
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
        if !is_trusted && let Some(rule) = self.nat.find() {
            return Err(self.withhold(rule, uid, socket));
        }
        self.check_listener_limits(uid)?;

        let same_address = self
            .all
            .iter()
            .find(|(_, other)| other.rings.binding().address == socket.binding.address);
        let number = match same_address {
            Some((&number, other)) => {
                other.admits(uid, &socket, connection_id_len).map(|()| number)?
            }
            None => {
                self.ledger.check(uid, geometry.bytes(), &self.limits)?;
                let free = (0..MAX_LISTENERS as u32).find(|number| !self.all.contains_key(number));
                let number =
                    free.ok_or(Refusal::Limit { name: "listeners", value: MAX_LISTENERS as u64 })?;
                self.insert(number, Rings::create(uid, &socket, connection_id_len, geometry)?)?;
                if let Err(error) = self.update_routes() {
                    self.free_unheld("they cannot be reached");
                    return Err(error.into());
                }
                log::info!("user {uid} registered {}", socket.binding.address);
                number
            }
        };
        self.grant(number, socket.cookie, is_trusted)
    }

    fn withhold(&mut self, rule: String, uid: u32, Socket { binding, cookie }: Socket) -> Refusal {
        let refusal = Refusal::Nat { rule, uid };
        if self.withheld.len() < MAX_WITHHELD {
            let (address, reason) = (binding.address, refusal.to_string());
            self.withheld.insert(cookie, status::Withheld { address, uid, reason });
        }
        refusal
    }

    fn grant(&mut self, number: u32, cookie: u64, is_trusted: bool) -> Result<Grant, Refusal> {
        let listener = self.all.get_mut(&number).ok_or(Refusal::Unbound)?;
        let rings = listener
            .rings
            .as_fd()
            .try_clone_to_owned()
            .map_err(Error::system("share the rings"))?;
        let (revoke, revoked) = oneshot::channel();
        self.last_grant += 1;
        listener
            .holders
            .insert(self.last_grant, Holder { cookie, is_trusted, _revoke_on_drop: revoke });
        listener.expected.remove(&cookie);
        self.withheld.remove(&cookie);
        // The rings name only their first socket, and the others may outlive it.
        if cookie != listener.rings.header.cookie && self.pinned_sockets.insert(cookie) {
            self.pins.add(Kind::Socket, cookie, rings.as_fd());
        }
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
        let (holders, expected) = Default::default();
        let listener = Listener { rings, holders, expected, may_be_trusted: false };
        Ok(self.all.entry(number).insert_entry(listener).into_mut())
    }

    /// Ends a grant whose client has gone.
    pub(crate) fn release(&mut self, grant: u64) {
        self.all.values_mut().for_each(|listener| drop(listener.holders.remove(&grant)));
        self.free_unheld("its client has gone");
    }

    /// Whether a grant depends on any of these sockets.
    pub(crate) fn knows_any(&self, cookies: &[u64]) -> bool {
        self.all.values().any(|listener| listener.cookies().any(|cookie| cookies.contains(&cookie)))
    }

    /// Ends the grants whose sockets are closed or no longer bound as they were, and those that NAT
    /// has made unsafe.
    pub(crate) fn sweep(&mut self) -> Result<(), Error> {
        if self.all.is_empty() && self.withheld.is_empty() && self.pinned_sockets.is_empty() {
            return Ok(());
        }
        let live = live::udp_sockets()?;
        let is_expecting = Instant::now() < self.grace;
        for Listener { rings, holders, expected, .. } in self.all.values_mut() {
            let binding = rings.binding();
            let is_bound = |cookie| live.get(&cookie) == Some(&(binding.address, binding.device));
            holders.retain(|_, holder| is_bound(holder.cookie));
            expected.retain(|&cookie| is_expecting && is_bound(cookie));
        }
        self.withheld.retain(|cookie, _| live.contains_key(cookie));
        self.free_unheld("its socket is closed or bound anew, or nobody has claimed them");

        if !self.all.values().all(Listener::is_trusted)
            && let Some(rule) = self.nat.find()
        {
            for listener in self.all.values_mut().filter(|listener| !listener.is_trusted()) {
                let why = Refusal::Nat { rule: rule.clone(), uid: listener.rings.header.uid };
                log::warn!("revoked the rings of {}: {why}", listener.rings.binding().address);
                listener.holders.retain(|_, holder| holder.is_trusted);
                listener.expected.retain(|_| listener.may_be_trusted);
            }
            self.free_unheld("the host has NAT");
        }
        Ok(())
    }

    pub(crate) fn free_all(&mut self) {
        self.all.clear();
        [Kind::Socket, Kind::Rings].into_iter().for_each(|kind| self.pins.remove_all(kind));
    }

    fn free_unheld(&mut self, why: &str) {
        let is_unheld = |_: &u32, listener: &mut Listener| {
            listener.holders.is_empty() && listener.expected.is_empty()
        };
        let unheld: Vec<_> = self.all.extract_if(.., is_unheld).collect();
        if !unheld.is_empty() {
            // This stops the stamps at once. What follows only frees memory.
            self.update_routes().unwrap_or_else(|error| log::warn!("{error}"));
        }
        if !self.pinned_sockets.is_empty() {
            let held: BTreeSet<_> = self.all.values().flat_map(Listener::cookies).collect();
            for cookie in self.pinned_sockets.extract_if(.., |cookie| !held.contains(cookie)) {
                self.pins.remove(Kind::Socket, cookie);
            }
        }
        for (number, listener) in unheld {
            self.pins.remove(Kind::Rings, number);
            match bpf::set_inner_map(&self.map, number, None) {
                Ok(()) => {
                    log::info!("freed the rings of {}: {why}", listener.rings.binding().address);
                }
                Err(error) => log::warn!(
                    "cannot free the rings of {}: {error}",
                    listener.rings.binding().address
                ),
            }
        }
    }

    pub(crate) fn set_addresses(&mut self, addresses: Addresses) -> Result<(), Error> {
        let listed = self.routes.set_addresses(addresses);
        self.update_routes().and(listed)
    }

    fn update_routes(&mut self) -> Result<(), Error> {
        let entry = |(&number, Listener { rings, .. }): (&u32, &Listener)| {
            (number, rings.header.uid, rings.binding())
        };
        self.routes.update(self.all.iter().map(entry))
    }

    pub(crate) fn ring_bytes(&mut self) -> u64 {
        self.ledger.total()
    }

    pub(crate) fn withheld(&self) -> Vec<status::Withheld> {
        self.withheld.values().cloned().collect()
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
    fn cookies(&self) -> impl Iterator<Item = u64> {
        self.holders.values().map(|holder| holder.cookie).chain(self.expected.iter().copied())
    }

    /// Whether NAT would take the rings from none of its sockets.
    fn is_trusted(&self) -> bool {
        self.holders.values().all(|holder| holder.is_trusted)
            && (self.expected.is_empty() || self.may_be_trusted)
    }

    /// Whether a socket on the same address may have the rings.
    fn admits(&self, uid: u32, socket: &Socket, id_len: u8) -> Result<(), Refusal> {
        let header = &self.rings.header;
        // A socket that already holds these rings keeps them, even if its server has dropped root since.
        let has_had_them = self.cookies().any(|cookie| cookie == socket.cookie);
        Err(Refusal::Conflict(match () {
            () if header.uid != uid && !has_had_them => "for another user",
            () if header.id_len != id_len => "with another connection ID length",
            () if self.rings.binding() != socket.binding => "with another device or IPV6_V6ONLY",
            () => return Ok(()),
        }))
    }
}
