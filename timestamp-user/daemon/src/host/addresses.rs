use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use rtnetlink::sys::protocols::NETLINK_ROUTE;

use crate::Error;
use crate::sys::netlink::{self, Attributes};

/// The addresses that agree with `ip` in all but their last `free_bits`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Prefix {
    pub(crate) ip: IpAddr,
    pub(crate) free_bits: u32,
}

impl Prefix {
    fn contains(self, ip: IpAddr) -> bool {
        let differing: u128 = match (self.ip, ip) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).into(),
            (IpAddr::V6(a), IpAddr::V6(b)) => a.to_bits() ^ b.to_bits(),
            _ => return false,
        };
        u128::BITS - differing.leading_zeros() <= self.free_bits
    }
}

/// The host's own addresses: those of its devices, and those from `ip route add local`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Addresses(pub(crate) BTreeSet<Prefix>);

impl Addresses {
    pub(crate) fn list() -> Result<Self, Error> {
        let list = || {
            let mut found = netlink::dump(NETLINK_ROUTE, libc::RTM_GETADDR, &[0; 8], of_device)?;
            for family in [libc::AF_INET, libc::AF_INET6] {
                let mut request = [0; ROUTE_HEADER_LEN];
                (request[0], request[4], request[7]) =
                    (family as u8, libc::RT_TABLE_LOCAL, libc::RTN_LOCAL);
                match netlink::dump(NETLINK_ROUTE, libc::RTM_GETROUTE, &request, local_route) {
                    // The table is made with its first route.
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    routes => found.extend(routes?),
                }
            }
            io::Result::Ok(Self(found.into_iter().collect()))
        };
        list().map_err(Error::system("list the addresses"))
    }

    pub(crate) fn contains(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|prefix| prefix.contains(ip))
    }

    /// Those that are listed one by one.
    pub(crate) fn single(&self) -> impl Iterator<Item = IpAddr> {
        self.0.iter().filter(|prefix| prefix.free_bits == 0).map(|prefix| prefix.ip)
    }
}

/// `struct rtmsg`
const ROUTE_HEADER_LEN: usize = 12;

/// On a point-to-point link, `IFA_ADDRESS` is the peer's and `IFA_LOCAL` is ours.
fn of_device(message: &[u8]) -> Option<Prefix> {
    let attributes = Attributes::behind(message, 8);
    let ip = ip(attributes.get(libc::IFA_LOCAL)).or_else(|| ip(attributes.get(libc::IFA_ADDRESS)));
    Some(Prefix { ip: ip?, free_bits: 0 })
}

/// Only the local table counts. A local route in any other serves a transparent proxy, and so
/// traffic that is not the host's.
pub(super) fn local_route(message: &[u8]) -> Option<Prefix> {
    let &[family, len, _, _, libc::RT_TABLE_LOCAL, _, _, libc::RTN_LOCAL] =
        message.first_chunk()?
    else {
        return None;
    };
    let (any, bits): (IpAddr, u32) = match family.into() {
        libc::AF_INET => ([0_u8; 4].into(), 32),
        libc::AF_INET6 => ([0_u8; 16].into(), 128),
        _ => return None,
    };
    let ip = ip(Attributes::behind(message, ROUTE_HEADER_LEN).get(libc::RTA_DST)).unwrap_or(any);
    Some(Prefix { ip, free_bits: bits.checked_sub(len.into())? })
}

fn ip(attribute: Attributes<'_>) -> Option<IpAddr> {
    attribute.bytes::<4>().map(IpAddr::from).or_else(|| attribute.bytes::<16>().map(IpAddr::from))
}
