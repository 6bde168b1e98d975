//! Finds whatever may take a UDP packet for a local address elsewhere.
//!
//! The program sees a packet ahead of all of that. So on such a host, holding a socket does not
//! prove that the packets for its address are one's own. Source NAT counts too: the replies come to
//! a local address, on any port.

mod conntrack;
mod dated;
mod legacy;
mod nftables;

use std::{fs, io};

use self::dated::Dated;
use self::legacy::Legacy;
use self::nftables::Nftables;

pub(crate) struct Nat {
    nftables: Nftables,
    legacy: Legacy,
    /// Whether conntrack still translates a flow.
    flows: Dated<bool>,
}

impl Nat {
    pub(crate) fn for_daemon() -> Self {
        Self::new(true)
    }

    /// One that leaves the host exactly as it is, and for that may have to leave a question open.
    pub(crate) fn for_doctor() -> Self {
        Self::new(false)
    }

    fn new(may_make_table: bool) -> Self {
        let (nftables, flows) = Default::default();
        Self { nftables, legacy: Legacy::new(may_make_table), flows }
    }

    /// Names one rule or flow. What cannot be read counts as one.
    pub(crate) fn find(&mut self) -> Option<String> {
        self.look().unwrap_or_else(|error| Some(format!("its rules cannot be read: {error}")))
    }

    fn look(&mut self) -> io::Result<Option<String>> {
        let rule = match self.nftables.find()? {
            None => self.legacy.find()?.or_else(ipvs),
            rule => rule,
        };
        if self.nftables.has_had_rule() || rule.is_some() {
            self.flows.forget();
        }
        if rule.is_some() {
            return Ok(rule);
        }
        // A flow stays translated after its rule has gone, for as long as there is a chain for NAT.
        let has_flows = self.flows.get(|| {
            Ok((nftables::may_have_nat_chain() || legacy::may_have_nat_table())
                && conntrack::translates_udp()?)
        })?;
        Ok(has_flows.then(|| "the flows of a rule that has been removed".into()))
    }
}

/// Whether a target of iptables, or in small letters of ebtables, sends packets elsewhere.
fn is_diverting(target: &str) -> bool {
    ["DNAT", "SNAT", "MASQUERADE", "REDIRECT", "NETMAP", "DNPT", "SNPT", "TPROXY", "dnat"]
        .contains(&target)
}

/// Whether a rule for `protocol`, or for all others if it `is_negated`, leaves UDP alone.
fn spares_udp(protocol: u8, is_negated: bool) -> bool {
    (i32::from(protocol) == libc::IPPROTO_UDP) == is_negated
}

fn ipvs() -> Option<String> {
    let services = fs::read_to_string("/proc/thread-self/net/ip_vs").ok()?;
    let takes_udp = |line: &str| line.starts_with("UDP") || line.starts_with("FWM");
    services.lines().any(takes_udp).then(|| "an IPVS service".into())
}
