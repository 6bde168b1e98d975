//! What a driver's XDP can do, from the `netdev` family of generic netlink (Linux 6.3).

use std::io;

use rtnetlink::packet_core::{DefaultNla, Emitable, NLM_F_REQUEST, NlasIterator};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_GENERIC;

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_RX_METADATA_FEATURES: u16 = 5;
const NETDEV_XDP_ACT_BASIC: u64 = 1;
const NETDEV_XDP_ACT_RX_SG: u64 = 32;
const NETDEV_XDP_RX_METADATA_TIMESTAMP: u64 = 1;

/// `struct nlmsghdr`, and `struct genlmsghdr` behind it.
const NETLINK_HEADER_LEN: usize = 16;
const HEADERS_LEN: usize = NETLINK_HEADER_LEN + 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Features {
    pub(crate) native: bool,
    pub(crate) multi_buffer: bool,
    /// Unknown before Linux 6.7.
    pub(crate) rx_timestamp: Option<bool>,
}

pub(crate) fn features(index: u32) -> io::Result<Features> {
    let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0".into());
    let family = ask(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &name)?;
    let family =
        attribute(&family, libc::CTRL_ATTR_FAMILY_ID as u16).ok_or(io::ErrorKind::InvalidData)?;

    let index = DefaultNla::new(NETDEV_A_DEV_IFINDEX, index.to_ne_bytes().into());
    let reply = ask(u16::from_ne_bytes(family), NETDEV_CMD_DEV_GET, &index)?;
    let has =
        |kind, bit: u64| attribute(&reply, kind).map(|bits| u64::from_ne_bytes(bits) & bit != 0);
    Ok(Features {
        native: has(NETDEV_A_DEV_XDP_FEATURES, NETDEV_XDP_ACT_BASIC) == Some(true),
        multi_buffer: has(NETDEV_A_DEV_XDP_FEATURES, NETDEV_XDP_ACT_RX_SG) == Some(true),
        rx_timestamp: has(NETDEV_A_DEV_XDP_RX_METADATA_FEATURES, NETDEV_XDP_RX_METADATA_TIMESTAMP),
    })
}

/// Sends a command with one attribute, and returns the attributes of the reply.
fn ask(family: u16, command: u8, argument: &DefaultNla) -> io::Result<Vec<u8>> {
    let mut request = vec![0; HEADERS_LEN + argument.buffer_len()];
    let len = request.len() as u32;
    request[..4].copy_from_slice(&len.to_ne_bytes());
    request[4..6].copy_from_slice(&family.to_ne_bytes());
    request[6..8].copy_from_slice(&NLM_F_REQUEST.to_ne_bytes());
    request[NETLINK_HEADER_LEN] = command;
    argument.emit(&mut request[HEADERS_LEN..]);

    let socket = Socket::new(NETLINK_GENERIC)?;
    socket.send(&request, 0)?;
    let (reply, _) = socket.recv_from_full()?;
    // Any other type is an error message: the family or the device is unknown.
    let attributes = reply.get(HEADERS_LEN..).filter(|_| reply[4..6] == request[4..6]);
    attributes.map(Vec::from).ok_or_else(|| io::ErrorKind::Unsupported.into())
}

fn attribute<const N: usize>(attributes: &[u8], kind: u16) -> Option<[u8; N]> {
    NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|found| found.kind() == kind)?
        .value()
        .try_into()
        .ok()
}
