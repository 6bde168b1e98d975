//! The flows that the kernel translates, whatever the rules say by now.

use std::path::Path;
use std::{fs, io};

use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::nftables::{HEADER, attributes};
use crate::sys::netlink::{self, attribute};

const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK << 8 | 1) as u16;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_STATUS: u16 = 3;
const CTA_STATUS_MASK: u16 = 26;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_PROTO_NUM: u16 = 1;

/// `IPS_SRC_NAT` and `IPS_DST_NAT`
const TRANSLATED: [u32; 2] = [1 << 4, 1 << 5];

pub(super) fn translates_udp() -> io::Result<bool> {
    // Asking for the flows would load a module, which a host without them need not have.
    if is_empty() {
        return Ok(false);
    }
    for bit in TRANSLATED {
        // The kernel passes on only the flows with that bit, which spares a busy host most of the work.
        let filter = [CTA_STATUS, CTA_STATUS_MASK].map(|kind| attribute(kind, &bit.to_be_bytes()));
        let request = [&HEADER[..], &filter.concat()].concat();
        let is_udp = |flow: &[u8]| {
            let protocol = attributes(flow).get(CTA_TUPLE_ORIG).get(CTA_TUPLE_PROTO);
            (protocol.get(CTA_PROTO_NUM).bytes() == Some([libc::IPPROTO_UDP as u8])).then_some(())
        };
        if netlink::find(NETLINK_NETFILTER, GET, &request, is_udp)?.0.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_empty() -> bool {
    let settings = Path::new("/proc/sys/net");
    match fs::read_to_string(settings.join("netfilter/nf_conntrack_count")) {
        Ok(count) => count.trim() == "0",
        Err(error) => error.kind() == io::ErrorKind::NotFound && settings.exists(),
    }
}
