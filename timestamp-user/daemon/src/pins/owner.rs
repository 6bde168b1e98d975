//! A pin that tells whether the network namespace that made it still exists.
//!
//! It is a device map that holds the namespace's loopback device. The kernel empties the slot when
//! that device goes, and it goes only with the namespace.

use std::io;
use std::os::fd::OwnedFd;

use aya::maps::{DevMap, Map, MapData};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP;

use crate::sys::bpf;

const LOOPBACK: u32 = 1;

pub(super) fn mark() -> io::Result<MapData> {
    let shape = [BPF_MAP_TYPE_DEVMAP as u32, 4, 8, 1, 0];
    let mut map = Map::DevMap(bpf::create_map("quicstamp_owner", shape).map_err(io::Error::other)?);
    let mut devices = DevMap::try_from(&mut map).map_err(io::Error::other)?;
    devices.set(0, LOOPBACK, None, 0).map_err(io::Error::other)?;
    match map {
        Map::DevMap(data) => Ok(data),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

pub(super) fn is_alive(pinned: OwnedFd) -> bool {
    let devices = MapData::from_fd(pinned).and_then(|data| DevMap::try_from(Map::DevMap(data)));
    devices.is_ok_and(|devices| devices.get(0, 0).is_ok())
}
