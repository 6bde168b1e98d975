//! The tables of iptables-legacy.
//!
//! Asking the kernel for a table makes it, and only root may read which there are.

use std::os::fd::AsFd;
use std::path::Path;
use std::{fs, io};

use socket2::{Domain, Socket, Type};

use super::dated::Dated;
use super::{is_diverting, spares_udp};
use crate::sys;

const GET_INFO: i32 = 64;
const GET_ENTRIES: i32 = 65;

/// `XT_TABLE_MAXNAMELEN`
const NAME_LEN: usize = 32;

/// `XT_INV_PROTO`
const NEGATED: u8 = 0x40;

struct Family {
    name: &'static str,
    domain: Domain,
    level: i32,
    /// Where these are in its `struct ipt_entry`. The offset of the next entry follows the last.
    protocol: usize,
    negations: usize,
    target_offset: usize,
}

const V4: Family = Family {
    name: "ip",
    domain: Domain::IPV4,
    level: libc::SOL_IP,
    protocol: 80,
    negations: 83,
    target_offset: 88,
};

const V6: Family = Family {
    name: "ip6",
    domain: Domain::IPV6,
    level: libc::SOL_IPV6,
    protocol: 128,
    negations: 132,
    target_offset: 140,
};

/// TPROXY and the translation of prefixes are in `mangle`.
const TABLES: [(&Family, &str); 4] = [(&V4, "nat"), (&V6, "nat"), (&V4, "mangle"), (&V6, "mangle")];

pub(super) struct Legacy {
    may_make_table: bool,
    /// For each table: its size when it was last read, and what was found.
    known: [(u32, Dated<Option<String>>); TABLES.len()],
}

impl Legacy {
    pub(super) fn new(may_make_table: bool) -> Self {
        Self { may_make_table, known: Default::default() }
    }

    pub(super) fn find(&mut self) -> io::Result<Option<String>> {
        for ((family, table), (known_size, found)) in TABLES.into_iter().zip(&mut self.known) {
            let place = format!("the {table} table of {}tables-legacy", family.name);
            match family.has(table) {
                Some(true) => {}
                None if family.is_in_use(table) && self.may_make_table => {}
                None if family.is_in_use(table) => {
                    return Ok(Some(format!("perhaps in {place}, which only root can tell")));
                }
                _ => continue,
            }
            let socket = Socket::new(family.domain, Type::DGRAM, None)?;
            let size = family.size(&socket, table)?;
            if std::mem::replace(known_size, size) != size {
                found.forget();
            }
            let read = || Ok(family.diversion(&family.entries(&socket, table)?));
            if let Some(target) = found.get(read)? {
                return Ok(Some(format!("{target} in {place}")));
            }
        }
        Ok(None)
    }
}

pub(super) fn may_have_nat_table() -> bool {
    [V4, V6].iter().any(|family| family.has("nat") != Some(false))
}

impl Family {
    /// Whether this namespace has `table`, if this process may know.
    fn has(&self, table: &str) -> Option<bool> {
        match fs::read_to_string(format!("/proc/thread-self/net/{}_tables_names", self.name)) {
            Ok(tables) => Some(tables.lines().any(|name| name == table)),
            Err(error) => (error.kind() == io::ErrorKind::NotFound).then_some(false),
        }
    }

    /// Whether `table` has a rule in any namespace, each of which holds its module once.
    fn is_in_use(&self, table: &str) -> bool {
        let module = Path::new("/sys/module").join(format!("{}table_{table}", self.name));
        fs::read_to_string(module.join("refcnt")).is_ok_and(|count| count.trim() != "0")
    }

    fn size(&self, socket: &Socket, table: &str) -> io::Result<u32> {
        // `struct ipt_getinfo`, which ends with the size.
        let mut info = request(table, 84);
        sys::socket_option(socket.as_fd(), self.level, GET_INFO, &mut info)?;
        Ok(info.last_chunk().copied().map_or(0, u32::from_ne_bytes))
    }

    fn entries(&self, socket: &Socket, table: &str) -> io::Result<Vec<u8>> {
        // `struct ipt_get_entries`: the name, the size, and the entries, which hold 64-bit counters.
        let start = (NAME_LEN + 4).next_multiple_of(align_of::<u64>());
        let read = || {
            let size = self.size(socket, table)?;
            let mut all = request(table, start + size as usize);
            all[NAME_LEN..][..4].copy_from_slice(&size.to_ne_bytes());
            sys::socket_option(socket.as_fd(), self.level, GET_ENTRIES, &mut all)?;
            io::Result::Ok(all.split_off(start))
        };
        // It fails if the table has changed between the two calls.
        read().or_else(|_| read()).or_else(|_| read())
    }

    /// The target of the first of the `entries` that may send UDP elsewhere.
    fn diversion(&self, mut entries: &[u8]) -> Option<String> {
        loop {
            let word = |at: usize| Some(u16::from_ne_bytes(*entries.get(at..)?.first_chunk()?));
            let (target, next) = (word(self.target_offset)?, word(self.target_offset + 2)?);
            // `struct xt_entry_target`: a size, and the name.
            let name = entries.get(usize::from(target) + 2..)?.split(|&byte| byte == 0).next()?;
            let name = String::from_utf8_lossy(name);
            let is_negated = entries.get(self.negations)? & NEGATED != 0;
            let protocol = word(self.protocol)? as u8;
            if is_diverting(&name) && (protocol == 0 || !spares_udp(protocol, is_negated)) {
                return Some(name.into());
            }
            entries = entries.get(usize::from(next).max(1)..)?;
        }
    }
}

fn request(table: &str, len: usize) -> Vec<u8> {
    let mut request = table.as_bytes().to_vec();
    request.resize(len, 0);
    request
}
