//! The BPF array that holds one listener's rings.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use aya::maps::{Array, IterableMap, Map, MapData};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_ARRAY;
use quicstamp_common::LAYOUT_VERSION;
use quicstamp_common::ring::{Block, Geometry, Header};
use rustix::rand::{GetRandomFlags, getrandom};

use super::binding::{Binding, Socket};
use crate::Error;
use crate::sys::bpf;

const BPF_F_MMAPABLE: u32 = 1 << 10;
const BPF_F_INNER_MAP: u32 = 1 << 12;

type Element = [u64; size_of::<Block>() / 8];

pub(super) struct Rings {
    array: Array<MapData, Element>,
    pub(super) header: Header,
}

impl Rings {
    /// Makes empty rings that nobody but the kernel program can write to.
    pub(super) fn create(
        uid: u32,
        socket: &Socket,
        id_len: u8,
        geometry: Geometry,
    ) -> Result<Self, Error> {
        let mut key = [0; 8];
        getrandom(&mut key, GetRandomFlags::empty()).map_err(Error::system("draw a key"))?;
        let Binding { address, only_v6, device } = socket.binding;
        let header = Header {
            version: LAYOUT_VERSION,
            device,
            key: u64::from_ne_bytes(key),
            geometry,
            address: match address.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
                IpAddr::V6(ip) => ip.octets(),
            },
            port: address.port(),
            id_len,
            only_v6: only_v6.into(),
            uid,
            cookie: socket.cookie,
            reserved: 0,
        };

        let (ty, flags) = (BPF_MAP_TYPE_ARRAY as u32, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
        let shape = [ty, 4, size_of::<Element>() as u32, geometry.blocks(), flags];
        let mut first: Element = [0; _];
        // SAFETY: a block begins with its header, which has no padding and an element's alignment.
        unsafe { first.as_mut_ptr().cast::<Header>().write(header) };
        let array = bpf::create_map("quicstamp_rings", shape)
            .and_then(|map| Array::try_from(Map::Array(map)))
            .and_then(|mut array| array.set(0, first, 0).map(|()| array))
            .map_err(Error::system("allocate the rings"))?;
        let rings = Self { array, header };
        bpf::freeze_map(rings.as_fd()).map_err(Error::system("freeze the rings"))?;
        Ok(rings)
    }

    /// Opens the rings that an earlier daemon pinned.
    pub(super) fn adopt(pinned: OwnedFd) -> Result<Self, Error> {
        const ACTION: &str = "adopt a listener's rings";
        let array: Array<_, Element> = MapData::from_fd(pinned)
            .and_then(|map| Map::Array(map).try_into())
            .map_err(Error::system(ACTION))?;
        let first = array.get(&0, 0).map_err(Error::system(ACTION))?;
        // SAFETY: a block begins with its header, for which any bits are valid.
        let header = unsafe { first.as_ptr().cast::<Header>().read() };
        if !header.describes(u64::from(array.len()) * size_of::<Element>() as u64) {
            let cause =
                format!("they have layout {}, and this daemon {LAYOUT_VERSION}", header.version);
            return Err(Error::System { action: ACTION, cause });
        }
        Ok(Self { array, header })
    }

    pub(super) fn binding(&self) -> Binding {
        let Header { address, port, only_v6, device, .. } = self.header;
        let address = SocketAddr::new(Ipv6Addr::from(address).to_canonical(), port);
        Binding { address, only_v6: only_v6 != 0, device }
    }
}

impl AsFd for Rings {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.array.map().fd().as_fd()
    }
}
