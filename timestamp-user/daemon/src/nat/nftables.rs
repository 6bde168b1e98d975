//! The rules of nftables, which include those of iptables over it.
//!
//! They are read once, and then followed by the kernel's notices. A firewall may have many thousand
//! rules, and change a set many times a second.

mod rule;

use std::io;

use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::dated::Dated;
use crate::sys::netlink::{self, Attributes};

/// `struct nfgenmsg`, for every family.
pub(super) const HEADER: [u8; 4] = [0; 4];

const NFTA_CHAIN_TYPE: u16 = 7;

/// Notices wait here between two looks. If they overflow it, the rules are read again.
const NOTICE_BYTES: usize = 4 << 20;

/// How often the rules are read in a row, while others are being removed.
const ATTEMPTS: usize = 5;

const fn kind(message: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | message) as u16
}

pub(super) fn attributes(message: &[u8]) -> Attributes<'_> {
    Attributes::behind(message, HEADER.len())
}

#[derive(Default)]
pub(super) struct Nftables {
    notices: Option<Socket>,
    /// Whether the rules have been read to their end, and no notice has told of NAT since.
    is_clear: bool,
    /// The rule that was found. A table that its owner leaves behind goes without a notice.
    found: Dated<Option<String>>,
    has_had_rule: bool,
}

/// What a run of notices has told.
#[derive(Default)]
struct News {
    /// That a rule for NAT has come or gone, or may have.
    of_nat: bool,
    /// That any rule has gone.
    of_removal: bool,
}

impl Nftables {
    pub(super) fn find(&mut self) -> io::Result<Option<String>> {
        let notices = match self.notices.take().map_or_else(subscribe, Ok) {
            Ok(notices) => self.notices.insert(notices),
            Err(error) if is_absent(&error) => return Ok(None),
            Err(error) => return Err(error),
        };
        if drain(notices).of_nat {
            (self.is_clear, self.has_had_rule) = (false, true);
            self.found.forget();
        }
        if self.is_clear {
            return Ok(None);
        }
        let found = self.found.get(|| read(notices))?;
        self.is_clear = found.is_none();
        self.has_had_rule |= self.is_clear;
        Ok(found)
    }

    /// Whether a rule may have come and gone since this was last asked.
    pub(super) fn has_had_rule(&mut self) -> bool {
        std::mem::take(&mut self.has_had_rule)
    }
}

pub(super) fn may_have_nat_chain() -> bool {
    let is_nat =
        |chain: &[u8]| (attributes(chain).get(NFTA_CHAIN_TYPE).text() == "nat").then_some(());
    match netlink::find(NETLINK_NETFILTER, kind(libc::NFT_MSG_GETCHAIN), &HEADER, is_nat) {
        Ok((found, was_disturbed)) => found.is_some() || was_disturbed,
        Err(error) => !is_absent(&error),
    }
}

/// Whether `error` means that the kernel has no nftables.
fn is_absent(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EPROTONOSUPPORT))
}

fn subscribe() -> io::Result<Socket> {
    let socket = netlink::listen(NETLINK_NETFILTER, 1 << (libc::NFNLGRP_NFTABLES - 1))?;
    let _ = rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, NOTICE_BYTES);
    Ok(socket)
}

/// The kernel calls a dump interrupted after any change, even to a set. But it goes on by counting
/// rules, so it misses one only if an earlier one is removed meanwhile. A new one has its notice.
fn read(notices: &Socket) -> io::Result<Option<String>> {
    for _ in 0..ATTEMPTS {
        let request = kind(libc::NFT_MSG_GETRULE);
        let (found, was_disturbed) =
            match netlink::find(NETLINK_NETFILTER, request, &HEADER, rule::diversion) {
                Err(error) if is_absent(&error) => return Ok(None),
                outcome => outcome?,
            };
        if found.is_some() {
            return Ok(found);
        }
        let news = drain(notices);
        if !(news.of_nat || (news.of_removal && was_disturbed)) {
            return Ok(None);
        }
    }
    Err(io::Error::other("they keep changing"))
}

fn drain(notices: &Socket) -> News {
    const NEW: u16 = kind(libc::NFT_MSG_NEWRULE);
    const DELETE: u16 = kind(libc::NFT_MSG_DELRULE);
    /// `nft destroy rule`
    const DESTROY: u16 = kind(28);

    let mut news = News::default();
    loop {
        match notices.recv_from_full() {
            Ok((datagram, _)) => {
                for (kind, _, rule) in netlink::messages(&datagram) {
                    if let NEW | DELETE | DESTROY = kind {
                        news.of_nat |= rule::diversion(rule).is_some();
                        news.of_removal |= kind != NEW;
                    }
                }
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return news,
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => news.of_nat = true,
            Err(_) => return News { of_nat: true, ..news },
        }
    }
}
