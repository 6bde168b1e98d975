//! Tells the program which listener each local address and port belongs to.
//!
//! Only this host's own addresses get routes. XDP also sees packets that are passing through, and
//! a wildcard or `IP_FREEBIND` socket has no claim to those.
//!
//! A listener needs two routes at most, so the map has room for all that are granted. A wildcard
//! socket also gets a shortcut for each address, as far as its user's share of the map goes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{self, Array, Map, MapData, MapError};
use quicstamp_common::maps::{
    ADDRESS_BITS, Address, MAX_LISTENERS, MAX_ROUTES, PORT_WORDS, Route, address, port_bit, route,
    wildcard_route,
};

use super::binding::Binding;
use crate::Error;
use crate::host::{Addresses, Prefix};

const _: () = assert!(2 * MAX_LISTENERS <= MAX_ROUTES);

pub(super) struct Routes {
    ports: Array<MapData, u64>,
    routes: maps::HashMap<MapData, Route, u32>,
    local: LpmTrie<MapData, Address, u8>,
    /// See [`quicstamp_common::maps::Memo`].
    epoch: Array<MapData, u64>,
    /// What the first three maps hold.
    port_words: Vec<u64>,
    installed: HashMap<Route, u32>,
    prefixes: BTreeSet<Prefix>,
    addresses: Addresses,
    per_user: usize,
}

impl Routes {
    pub(super) fn new(
        [ports, routes, local, epoch]: [Map; 4],
        per_user: usize,
    ) -> Result<Self, Error> {
        Ok(Self {
            ports: ports.try_into().map_err(Error::system("open the port map"))?,
            routes: routes.try_into().map_err(Error::system("open the route map"))?,
            local: local.try_into().map_err(Error::system("open the address map"))?,
            epoch: epoch.try_into().map_err(Error::system("open the epoch's map"))?,
            port_words: vec![0; PORT_WORDS],
            installed: HashMap::new(),
            prefixes: BTreeSet::new(),
            addresses: Addresses::default(),
            per_user,
        })
    }

    pub(super) fn set_addresses(&mut self, addresses: Addresses) -> Result<(), Error> {
        let key = |prefix: &Prefix| {
            Key::new(
                ADDRESS_BITS - prefix.free_bits,
                address(&SocketAddr::new(prefix.ip, 0).into()),
            )
        };
        self.addresses = addresses;
        for gone in self.prefixes.extract_if(.., |prefix| !self.addresses.0.contains(prefix)) {
            let _ = self.local.remove(&key(&gone));
        }
        for new in &self.addresses.0 - &self.prefixes {
            self.local
                .insert(&key(&new), 0, 0)
                .map_err(Error::system("list the host's addresses"))?;
            self.prefixes.insert(new);
        }
        Ok(())
    }

    /// Takes each listener's number, user and binding.
    pub(super) fn update(
        &mut self,
        listeners: impl Iterator<Item = (u32, u32, Binding)>,
    ) -> Result<(), Error> {
        const ANY: [IpAddr; 2] =
            [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

        let mut port_words = vec![0; PORT_WORDS];
        let (mut wanted, mut wildcards) = (HashMap::new(), BTreeMap::new());
        for (number, uid, binding) in listeners {
            let (word, bit) = port_bit(binding.address.port());
            port_words[word as usize] |= bit;
            if binding.address.ip().is_unspecified() {
                for (any, closeness) in
                    ANY.iter().filter_map(|&any| Some((any, binding.closeness(any)?)))
                {
                    let best = wildcards.entry((binding.address.port(), any)).or_default();
                    *best = (closeness, number, uid).max(*best);
                }
            } else if self.addresses.contains(binding.address.ip()) {
                wanted.insert(route(&binding.address.into()), number);
            }
        }
        for (&(port, any), &(_, number, _)) in &wildcards {
            wanted.insert(wildcard_route(&SocketAddr::new(any, port).into()), number);
        }
        let mut shares = HashMap::new();
        for ((port, any), (_, number, uid)) in wildcards {
            let left = shares.entry(uid).or_insert(self.per_user);
            let locals = self.addresses.single().filter(|local| local.is_ipv4() == any.is_ipv4());
            for local in locals.take((*left).min(MAX_ROUTES - wanted.len())) {
                wanted.entry(route(&SocketAddr::new(local, port).into())).or_insert(number);
                *left -= 1;
            }
        }
        // Removals come first, so a full map never keeps a revoked route alive. A removed route's
        // memory goes to the next one, so nothing that was read from it may be remembered by then.
        let removed = self.remove(&wanted).and(self.forget());
        let added = removed.and_then(|()| self.add(port_words, &wanted).and(self.forget()));
        added.map_err(Error::system("update the routes"))
    }

    /// Has the program forget where addresses have led.
    fn forget(&mut self) -> Result<(), MapError> {
        self.epoch.set(0, RandomState::new().hash_one(()), 0)
    }

    fn remove(&mut self, wanted: &HashMap<Route, u32>) -> Result<(), MapError> {
        for (route, _) in
            self.installed.extract_if(|route, number| wanted.get(route) != Some(number))
        {
            self.routes.remove(&route)?;
        }
        Ok(())
    }

    fn add(&mut self, port_words: Vec<u64>, wanted: &HashMap<Route, u32>) -> Result<(), MapError> {
        for ((index, word), installed) in (0..).zip(port_words).zip(&mut self.port_words) {
            if *installed != word {
                self.ports.set(index, word, 0)?;
                *installed = word;
            }
        }
        for (&route, &number) in wanted {
            if !self.installed.contains_key(&route) {
                self.routes.insert(route, number, 0)?;
                self.installed.insert(route, number);
            }
        }
        Ok(())
    }
}
