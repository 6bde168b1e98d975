//! Addresses as people write them, for every flag and setting that takes one.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

/// The host and the port of `HOST:PORT` or `[IPV6]:PORT`. An IPv6 address may end in `%` and a zone.
pub fn split(address: &str) -> Result<(&str, u16), String> {
    let split = || {
        let (host, port) = address.trim().rsplit_once(':')?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let host = bracketed.or((!host.contains(':')).then_some(host))?;
        Some((host, port.parse().ok()?)).filter(|_| !host.is_empty())
    };
    split().ok_or_else(|| format!("{address:?} is no address; give HOST:PORT or [IPV6]:PORT"))
}

/// All that `address` stands for, and at least one.
pub fn resolve(address: &str) -> Result<Vec<SocketAddr>, String> {
    let found = split(address)?.to_socket_addrs();
    let found = found.map_err(|error| format!("cannot resolve {address:?}: {error}"))?;
    Some(Vec::from_iter(found))
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{address:?} has no address"))
}

/// An address to listen on. Of a name's several, it is the first that this host has.
pub fn local(address: &str) -> Result<SocketAddr, String> {
    let found = resolve(address)?;
    let is_local = |&(mut address): &SocketAddr| {
        address.set_port(0);
        found.len() == 1 || UdpSocket::bind(address).is_ok()
    };
    Ok(found.iter().copied().find(is_local).unwrap_or(found[0]))
}
