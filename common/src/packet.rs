//! Finds the UDP datagram in an Ethernet frame.

use core::net::{IpAddr, SocketAddr};

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_IPV6: u16 = 0x86dd;
const ETHERTYPE_VLAN: u16 = 0x8100;
const ETHERTYPE_SERVICE_VLAN: u16 = 0x88a8;

const HOP_BY_HOP: u8 = 0;
const UDP: u8 = 17;
const ROUTING: u8 = 43;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

const MAX_VLAN_TAGS: usize = 2;
const MAX_EXTENSION_HEADERS: usize = 6;
const UDP_HEADER_LEN: usize = 8;

/// Bytes that need not be contiguous, such as a multi-buffer frame.
pub trait Bytes {
    /// The `N` bytes at `offset`, if all of them exist.
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;
}

impl Bytes for [u8] {
    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.get(offset..)?.first_chunk().copied()
    }
}

/// An address and a port. An IPv4 address is held in its IPv4-mapped IPv6 form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// The address's 16 bytes, as two little-endian words.
    pub ip: [u64; 2],
    /// The port.
    pub port: u16,
}

impl Endpoint {
    /// Whether the address is an IPv4 one.
    #[inline(always)]
    pub const fn is_ipv4(&self) -> bool {
        self.ip[0] == 0 && self.ip[1] as u32 == 0xffff_0000
    }
}

impl From<SocketAddr> for Endpoint {
    #[inline]
    fn from(address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => mapped(ip.octets()),
            IpAddr::V6(ip) => words(ip.octets()),
        };
        let port = address.port();
        Self { ip, port }
    }
}

#[inline(always)]
const fn mapped(ip: [u8; 4]) -> [u64; 2] {
    [0, ((u32::from_le_bytes(ip) as u64) << 32) | 0xffff_0000]
}

#[inline(always)]
const fn words(ip: [u8; 16]) -> [u64; 2] {
    let ip = u128::from_le_bytes(ip);
    [ip as u64, (ip >> 64) as u64]
}

/// Why a frame yields no datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// It holds another protocol, a fragment, or more headers than are followed.
    Other,
    /// A header is cut short or contradicts itself.
    Unparseable,
}

/// Where a UDP datagram lies in its frame.
#[derive(Clone, Copy, Debug)]
pub struct Udp {
    /// The offset of the IP source address, which the destination address follows.
    addresses: usize,
    ipv6: bool,
    source_port: u16,
    /// The destination port.
    pub port: u16,
    /// The offset of the payload.
    pub payload: usize,
    /// The payload's length by the UDP header. Ethernet pads, so the frame may be longer.
    pub len: usize,
}

impl Udp {
    /// Follows the headers of `frame` to a UDP datagram.
    #[inline(always)]
    pub fn parse<B: Bytes + ?Sized>(frame: &B) -> Result<Self, Skip> {
        Self::parse_behind(frame, u16::from_be_bytes(read(frame, 12)?), 14)
    }

    /// The same from `offset` on, where a header of `ethertype` begins.
    #[inline(always)]
    pub fn parse_behind<B: Bytes + ?Sized>(
        frame: &B,
        mut ethertype: u16,
        mut offset: usize,
    ) -> Result<Self, Skip> {
        for _ in 0..MAX_VLAN_TAGS {
            if !matches!(ethertype, ETHERTYPE_VLAN | ETHERTYPE_SERVICE_VLAN) {
                break;
            }
            offset += 4;
            ethertype = u16::from_be_bytes(read(frame, offset - 2)?);
        }
        let (addresses, (start, end)) = match ethertype {
            ETHERTYPE_IPV4 => (offset + 12, ipv4_payload(frame, offset)?),
            ETHERTYPE_IPV6 => (offset + 8, ipv6_payload(frame, offset)?),
            _ => return Err(Skip::Other),
        };

        let [s0, s1, d0, d1, l0, l1, _, _] = read(frame, start)?;
        let len = usize::from(u16::from_be_bytes([l0, l1]));
        if len < UDP_HEADER_LEN || start + len > end {
            return Err(Skip::Unparseable);
        }
        Ok(Self {
            addresses,
            ipv6: ethertype == ETHERTYPE_IPV6,
            source_port: u16::from_be_bytes([s0, s1]),
            port: u16::from_be_bytes([d0, d1]),
            payload: start + UDP_HEADER_LEN,
            len: len - UDP_HEADER_LEN,
        })
    }

    /// The same datagram, once `hide` has had each of its offsets and returned it unchanged.
    #[inline(always)]
    pub fn hidden_by(self, hide: impl Fn(usize) -> usize) -> Self {
        let (addresses, payload, len) = (hide(self.addresses), hide(self.payload), hide(self.len));
        Self { addresses, payload, len, ..self }
    }

    /// The sender.
    #[inline(always)]
    pub fn source<B: Bytes + ?Sized>(&self, frame: &B) -> Option<Endpoint> {
        self.endpoint(frame, 0, self.source_port)
    }

    /// The receiver.
    #[inline(always)]
    pub fn destination<B: Bytes + ?Sized>(&self, frame: &B) -> Option<Endpoint> {
        self.endpoint(frame, 1, self.port)
    }

    #[inline(always)]
    fn endpoint<B: Bytes + ?Sized>(&self, frame: &B, nth: usize, port: u16) -> Option<Endpoint> {
        let ip = if self.ipv6 {
            words(frame.read(self.addresses + 16 * nth)?)
        } else {
            mapped(frame.read(self.addresses + 4 * nth)?)
        };
        Some(Endpoint { ip, port })
    }
}

#[inline(always)]
fn read<B: Bytes + ?Sized, const N: usize>(frame: &B, offset: usize) -> Result<[u8; N], Skip> {
    frame.read(offset).ok_or(Skip::Unparseable)
}

/// The start and the end of the UDP payload of the IPv4 packet at `offset`.
#[inline(always)]
fn ipv4_payload<B: Bytes + ?Sized>(frame: &B, offset: usize) -> Result<(usize, usize), Skip> {
    const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;

    let [f0, f1, _, protocol] = read(frame, offset + 6)?;
    if protocol != UDP || u16::from_be_bytes([f0, f1]) & MORE_FRAGMENTS_AND_OFFSET != 0 {
        return Err(Skip::Other);
    }
    let [first, _, l0, l1] = read(frame, offset)?;
    let header_len = usize::from(first & 0x0f) * 4;
    if first >> 4 != 4 || header_len < 20 {
        return Err(Skip::Unparseable);
    }
    let len = usize::from(u16::from_be_bytes([l0, l1]));
    Ok((offset + header_len, offset + len))
}

/// The start and the end of the UDP payload of the IPv6 packet at `offset`.
#[inline(always)]
fn ipv6_payload<B: Bytes + ?Sized>(frame: &B, offset: usize) -> Result<(usize, usize), Skip> {
    let [first, _, _, _, l0, l1, mut next, _] = read(frame, offset)?;
    if first >> 4 != 6 {
        return Err(Skip::Unparseable);
    }
    let mut start = offset + 40;
    let end = start + usize::from(u16::from_be_bytes([l0, l1]));
    for _ in 0..MAX_EXTENSION_HEADERS {
        if !matches!(next, HOP_BY_HOP | ROUTING | AUTHENTICATION | DESTINATION_OPTIONS) {
            break;
        }
        let [following, len, _, segments_left] = read(frame, start)?;
        start += match next {
            // The packet is only passing through.
            ROUTING if segments_left != 0 => return Err(Skip::Other),
            AUTHENTICATION => (usize::from(len) + 2) * 4,
            _ => (usize::from(len) + 1) * 8,
        };
        next = following;
    }
    if next == UDP { Ok((start, end)) } else { Err(Skip::Other) }
}
