//! Reads one rule of nftables.

use super::attributes;
use crate::nat::{is_diverting, spares_udp};
use crate::sys::netlink::Attributes;

const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_LIST_ELEM: u16 = 1;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_TARGET_NAME: u16 = 1;
const NFTA_DATA_VALUE: u16 = 1;
/// The destination register, and the key.
const NFTA_META: [u16; 2] = [1, 2];
/// The source register, the operation and the value.
const NFTA_CMP: [u16; 3] = [1, 2, 3];
/// The destination register, the base, the offset, the length and the source register.
const NFTA_PAYLOAD: [u16; 5] = [1, 2, 3, 4, 5];

/// What an expression has loaded for the next one to compare.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Loaded {
    Family,
    Protocol,
}

/// Describes the rule in `message`, if it may send UDP elsewhere.
pub(super) fn diversion(message: &[u8]) -> Option<String> {
    let (rule, mut family, mut loaded) = (attributes(message), i32::from(*message.first()?), None);
    for expression in rule.get(NFTA_RULE_EXPRESSIONS).all(NFTA_LIST_ELEM) {
        let (name, data) = (expression.get(NFTA_EXPR_NAME).text(), expression.get(NFTA_EXPR_DATA));
        if let Some(what) = diverts(&name, data) {
            let [table, chain] = [NFTA_RULE_TABLE, NFTA_RULE_CHAIN].map(|one| rule.get(one).text());
            return Some(format!("{what} in chain {chain:?} of table {table:?}"));
        }
        match (name == "cmp").then(|| comparison(data, loaded?)).flatten() {
            Some((Loaded::Family, value, false)) => family = value.into(),
            Some((Loaded::Protocol, value, is_negated)) if spares_udp(value, is_negated) => break,
            _ => loaded = load(&name, data, family),
        }
    }
    None
}

fn number(data: Attributes<'_>, kind: u16) -> Option<i32> {
    data.get(kind).bytes().map(i32::from_be_bytes)
}

fn diverts(name: &str, data: Attributes<'_>) -> Option<String> {
    match name {
        "nat" | "masq" | "redir" | "tproxy" | "fwd" => Some(name.into()),
        // From iptables.
        "target" => Some(data.get(NFTA_TARGET_NAME).text()).filter(|target| is_diverting(target)),
        "payload" => {
            let [_, base, offset, len, source] = NFTA_PAYLOAD.map(|kind| number(data, kind));
            // Where the destination is: in Ethernet, in either version of IP, and in UDP.
            let places: &[_] = match source.and(base)? {
                libc::NFT_PAYLOAD_LL_HEADER => &[(0, 6), (30, i32::MAX)],
                libc::NFT_PAYLOAD_NETWORK_HEADER => &[(16, 44)],
                libc::NFT_PAYLOAD_TRANSPORT_HEADER => &[(2, 4)],
                _ => return None,
            };
            let written = offset?..offset?.saturating_add(len?);
            let is_hit = |&(start, end): &(i32, i32)| written.start < end && written.end > start;
            places.iter().any(is_hit).then(|| "stateless NAT".into())
        }
        _ => None,
    }
}

/// What an expression loads, and into which register.
fn load(name: &str, data: Attributes<'_>, family: i32) -> Option<(Loaded, i32)> {
    match name {
        "meta" => match NFTA_META.map(|kind| number(data, kind)) {
            [Some(register), Some(libc::NFT_META_NFPROTO)] => Some((Loaded::Family, register)),
            [Some(register), Some(libc::NFT_META_L4PROTO)] => Some((Loaded::Protocol, register)),
            _ => None,
        },
        // IPv6's next header does not tell: UDP may follow an extension header.
        "payload" if family == libc::NFPROTO_IPV4 => {
            match NFTA_PAYLOAD.map(|kind| number(data, kind)) {
                [Some(register), Some(libc::NFT_PAYLOAD_NETWORK_HEADER), Some(9), Some(1), _] => {
                    Some((Loaded::Protocol, register))
                }
                _ => None,
            }
        }
        _ => None,
    }
}

/// The byte that what was `loaded` must equal, or must not if the last is set.
fn comparison(data: Attributes<'_>, (what, register): (Loaded, i32)) -> Option<(Loaded, u8, bool)> {
    let [source, operation, value] = NFTA_CMP;
    let [value] = data.get(value).get(NFTA_DATA_VALUE).bytes()?;
    let is_negated = match number(data, operation)? {
        libc::NFT_CMP_EQ => false,
        libc::NFT_CMP_NEQ => true,
        _ => return None,
    };
    (number(data, source)? == register).then_some((what, value, is_negated))
}
