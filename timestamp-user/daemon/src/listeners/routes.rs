//! Tells the program which listener each local address and port belongs to.
//!
//! Only this host's own addresses get routes. XDP also sees packets that are passing through, and
//! a wildcard or `IP_FREEBIND` socket has no claim to those.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};

use aya::maps::{self, Array, Map, MapData, MapError};
use quicstamp_common::maps::{PORT_WORDS, Route, port_bit, route};

use super::binding::Binding;
use crate::Error;

pub(super) struct Routes {
    ports: Array<MapData, u64>,
    routes: maps::HashMap<MapData, Route, u32>,
    /// What the two maps hold.
    port_words: Vec<u64>,
    installed: HashMap<Route, u32>,
}

impl Routes {
    pub(super) fn new(ports: Map, routes: Map) -> Result<Self, Error> {
        Ok(Self {
            ports: ports.try_into().map_err(Error::system("open the port map"))?,
            routes: routes.try_into().map_err(Error::system("open the route map"))?,
            port_words: vec![0; PORT_WORDS],
            installed: HashMap::new(),
        })
    }

    pub(super) fn update(
        &mut self,
        listeners: impl Iterator<Item = (u32, Binding)>,
        addresses: &BTreeSet<IpAddr>,
    ) {
        let mut port_words = vec![0; PORT_WORDS];
        let mut closest = HashMap::new();
        for (number, binding) in listeners {
            let port = binding.address.port();
            let (word, bit) = port_bit(port);
            port_words[word as usize] |= bit;
            for &local in addresses {
                if let Some(closeness) = binding.closeness(local) {
                    let best = closest
                        .entry(route(&SocketAddr::new(local, port).into()))
                        .or_insert((closeness, number));
                    *best = (closeness, number).max(*best);
                }
            }
        }
        let wanted = closest.into_iter().map(|(route, (_, number))| (route, number)).collect();
        if let Err(error) = self.write(port_words, &wanted) {
            log::warn!(
                "some listeners get no stamps: {}",
                Error::system("update the routes")(error)
            );
        }
    }

    fn write(
        &mut self,
        port_words: Vec<u64>,
        wanted: &HashMap<Route, u32>,
    ) -> Result<(), MapError> {
        // Removals come first, so a full map never keeps a revoked route alive.
        for (route, _) in
            self.installed.extract_if(|route, number| wanted.get(route) != Some(number))
        {
            self.routes.remove(&route)?;
        }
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
