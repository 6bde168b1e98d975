//! Finds rules that may take a packet for a local address elsewhere.
//!
//! The program sees a packet ahead of all of them. So on such a host, holding a socket does not
//! prove that the packets for its address are one's own. Source NAT counts too: the replies come to
//! a local address, on any port.

use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io};

use rtnetlink::sys::protocols::NETLINK_NETFILTER;
use socket2::{Domain, Socket, Type};

use crate::sys;
use crate::sys::netlink::{self, Attributes};

/// `struct nfgenmsg`, for every family.
const HEADER: [u8; 4] = [0; 4];

const NFTA_GEN_ID: u16 = 1;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_TARGET_NAME: u16 = 1;
/// The base, the offset, the length and the source register.
const NFTA_PAYLOAD: [u16; 4] = [2, 3, 4, 5];

#[derive(Default)]
pub(crate) struct Nat {
    /// The generation of the nftables rules when they were last read, and what was found.
    nftables: Option<([u8; 4], Option<String>)>,
}

impl Nat {
    /// Names one such rule. Rules that cannot be read count as one.
    pub(crate) fn find(&mut self) -> Option<String> {
        let unread = |error| Some(format!("its rules cannot be read: {error}"));
        self.nftables().unwrap_or_else(unread).or_else(legacy).or_else(ipvs)
    }

    fn nftables(&mut self) -> io::Result<Option<String>> {
        let kind = |message: i32| (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16;
        let generation = match netlink::ask(NETLINK_NETFILTER, kind(libc::NFT_MSG_GETGEN), &HEADER)
        {
            // The kernel has no nftables.
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EPROTONOSUPPORT)) =>
            {
                return Ok(None);
            }
            reply => {
                attributes(&reply?).get(NFTA_GEN_ID).bytes().ok_or(io::ErrorKind::InvalidData)?
            }
        };
        let (known, before) = self.nftables.clone().unzip();
        if known == Some(generation) {
            return Ok(before.flatten());
        }
        let mut found =
            netlink::find(NETLINK_NETFILTER, kind(libc::NFT_MSG_GETRULE), &HEADER, rule)?;
        // A flow stays translated after its rule has gone, for as long as there is a chain for NAT.
        if found.is_none() && before.flatten().is_some() {
            found =
                netlink::find(NETLINK_NETFILTER, kind(libc::NFT_MSG_GETCHAIN), &HEADER, |chain| {
                    (attributes(chain).get(NFTA_CHAIN_TYPE).text() == "nat")
                        .then(|| "the flows of a rule that has been removed".into())
                })?;
        }
        Ok(self.nftables.insert((generation, found)).1.clone())
    }
}

fn attributes(message: &[u8]) -> Attributes<'_> {
    Attributes::behind(message, HEADER.len())
}

fn rule(message: &[u8]) -> Option<String> {
    let rule = attributes(message);
    let what = rule.get(NFTA_RULE_EXPRESSIONS).all(NFTA_LIST_ELEM).find_map(diversion)?;
    let [table, chain] = [NFTA_RULE_TABLE, NFTA_RULE_CHAIN].map(|kind| rule.get(kind).text());
    Some(format!("{what} in chain {chain:?} of table {table:?}"))
}

fn diversion(expression: Attributes<'_>) -> Option<String> {
    let (name, data) = (expression.get(NFTA_EXPR_NAME).text(), expression.get(NFTA_EXPR_DATA));
    match &*name {
        "nat" | "masq" | "redir" | "tproxy" | "fwd" => Some(name),
        // From iptables.
        "target" => Some(data.get(NFTA_TARGET_NAME).text()).filter(|target| {
            matches!(&**target, "DNAT" | "SNAT" | "MASQUERADE" | "REDIRECT" | "NETMAP" | "TPROXY")
        }),
        "payload" => {
            let [base, offset, len, source] =
                NFTA_PAYLOAD.map(|kind| data.get(kind).bytes().map(i32::from_be_bytes));
            // Where the destination is, in either version of IP and in UDP.
            let (start, end) = match source.and(base)? {
                libc::NFT_PAYLOAD_NETWORK_HEADER => (16, 40),
                libc::NFT_PAYLOAD_TRANSPORT_HEADER => (2, 4),
                _ => return None,
            };
            (offset? < end && offset?.saturating_add(len?) > start).then(|| "stateless NAT".into())
        }
        _ => None,
    }
}

fn legacy() -> Option<String> {
    let has_rules = |name: &str, domain, level| {
        // Asking for a table makes it, and loads its module. Only root may read which there are.
        let exists = match fs::read_to_string(format!("/proc/thread-self/net/{name}_tables_names"))
        {
            Ok(tables) => tables.lines().any(|table| table == "nat"),
            Err(_) => Path::new(&format!("/sys/module/{name}table_nat")).exists(),
        };
        exists && legacy_rules(domain, level).is_ok_and(|count| count > 0)
    };
    [("ip", Domain::IPV4, libc::SOL_IP), ("ip6", Domain::IPV6, libc::SOL_IPV6)]
        .into_iter()
        .find(|&(name, domain, level)| has_rules(name, domain, level))
        .map(|(name, ..)| format!("the nat table of {name}tables-legacy"))
}

fn legacy_rules(domain: Domain, level: i32) -> io::Result<u32> {
    const IPT_SO_GET_INFO: i32 = 64;
    // `struct ipt_getinfo`: the name, the hooks, two offsets for each, and the number of entries.
    let mut info = [0; 21];
    info[0] = u32::from_ne_bytes(*b"nat\0");
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    sys::socket_option(socket.as_fd(), level, IPT_SO_GET_INFO, &mut info)?;
    // Each hook has an entry for its policy, and one ends the table.
    Ok(info[19].saturating_sub(info[8].count_ones() + 1))
}

fn ipvs() -> Option<String> {
    let services = fs::read_to_string("/proc/thread-self/net/ip_vs").ok()?;
    let takes_udp = |line: &str| line.starts_with("UDP") || line.starts_with("FWM");
    services.lines().any(takes_udp).then(|| "an IPVS service".into())
}
