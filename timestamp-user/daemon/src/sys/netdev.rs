//! What a driver's XDP can do, from the `netdev` family of generic netlink (Linux 6.3).

use std::io;

use rtnetlink::sys::protocols::NETLINK_GENERIC;

use super::netlink::{self, Attributes};

const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_RX_METADATA_FEATURES: u16 = 5;
const NETDEV_XDP_ACT_BASIC: u64 = 1;
const NETDEV_XDP_ACT_RX_SG: u64 = 32;
const NETDEV_XDP_RX_METADATA_TIMESTAMP: u64 = 1;

/// `struct genlmsghdr`
const HEADER_LEN: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Features {
    pub(crate) native: bool,
    pub(crate) multi_buffer: bool,
    /// Unknown before Linux 6.7.
    pub(crate) rx_timestamp: Option<bool>,
}

pub(crate) fn features(index: u32) -> io::Result<Features> {
    let name = netlink::attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
    let family = ask(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &name)?;
    let family = Attributes::behind(&family, HEADER_LEN).get(libc::CTRL_ATTR_FAMILY_ID as u16);
    let family = u16::from_ne_bytes(family.bytes().ok_or(io::ErrorKind::InvalidData)?);

    let index = netlink::attribute(NETDEV_A_DEV_IFINDEX, &index.to_ne_bytes());
    let reply = ask(family, NETDEV_CMD_DEV_GET, &index)?;
    let has = |kind, bit: u64| {
        let bits = Attributes::behind(&reply, HEADER_LEN).get(kind).bytes();
        bits.map(|bits| u64::from_ne_bytes(bits) & bit != 0)
    };
    Ok(Features {
        native: has(NETDEV_A_DEV_XDP_FEATURES, NETDEV_XDP_ACT_BASIC) == Some(true),
        multi_buffer: has(NETDEV_A_DEV_XDP_FEATURES, NETDEV_XDP_ACT_RX_SG) == Some(true),
        rx_timestamp: has(NETDEV_A_DEV_XDP_RX_METADATA_FEATURES, NETDEV_XDP_RX_METADATA_TIMESTAMP),
    })
}

fn ask(family: u16, command: u8, argument: &[u8]) -> io::Result<Vec<u8>> {
    netlink::ask(NETLINK_GENERIC, family, &[&[command, 0, 0, 0], argument].concat())
}
