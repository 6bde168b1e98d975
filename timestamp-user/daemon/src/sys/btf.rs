//! Finds ids and field offsets in the running kernel's type information. aya shows no field.

use std::{fs, io};

pub(crate) const STRUCT: u32 = 4;
pub(crate) const TYPEDEF: u32 = 8;
pub(crate) const FUNC: u32 = 12;
const UNION: u32 = 5;

pub(crate) struct Btf {
    bytes: Vec<u8>,
    /// Where each type begins. The first has the id 1.
    types: Vec<usize>,
    strings: usize,
}

impl Btf {
    pub(crate) fn of_kernel() -> io::Result<Self> {
        let bytes = fs::read("/sys/kernel/btf/vmlinux")?;
        Self::parse(bytes).ok_or_else(|| io::Error::other("it has an unknown form"))
    }

    fn parse(bytes: Vec<u8>) -> Option<Self> {
        let mut btf = Self { bytes, types: Vec::new(), strings: 0 };
        let [header, types, len, strings] = [4, 8, 12, 16].map(|at| Some(btf.word(at)? as usize));
        let (mut at, end) = (header? + types?, header? + types? + len?);
        btf.strings = header? + strings?;
        while at < end {
            btf.types.push(at);
            // Three words, and what the kind adds to them.
            let (kind, count) = btf.shape(at)?;
            at += match kind {
                1 | 14 | 17 => 16,
                3 => 24,
                STRUCT | UNION | 15 | 19 => 12 + 12 * count,
                6 | 13 => 12 + 8 * count,
                2 | 7..=12 | 16 | 18 => 12,
                _ => return None,
            };
        }
        Some(btf)
    }

    pub(crate) fn id(&self, kind: u32, name: &str) -> Option<u32> {
        let is_wanted = |&at: &usize| {
            self.shape(at).is_some_and(|shape| shape.0 == kind) && self.is_named(at, name)
        };
        self.types.iter().position(is_wanted).map(|index| index as u32 + 1)
    }

    /// The offset in bytes of the field that `path` leads to from `structure`.
    pub(crate) fn offset(&self, structure: &str, path: &[&str]) -> Option<u32> {
        let step = |(id, offset), name: &&str| {
            self.member(id, name).map(|(inner, bits)| (inner, offset + bits))
        };
        path.iter().try_fold((self.id(STRUCT, structure)?, 0), step).map(|(_, bits)| bits / 8)
    }

    /// The type and the offset in bits of a member, which may lie in a nameless one.
    fn member(&self, id: u32, name: &str) -> Option<(u32, u32)> {
        let at = *self.types.get(id.checked_sub(1)? as usize)?;
        match self.shape(at)? {
            (TYPEDEF, _) => self.member(self.word(at + 8)?, name),
            (STRUCT | UNION, count) => (1..=count).map(|nth| at + 12 * nth).find_map(|member| {
                // The top byte may hold the width of a bit field.
                let (id, bits) = (self.word(member + 4)?, self.word(member + 8)? & 0xff_ffff);
                if self.is_named(member, "") {
                    return self.member(id, name).map(|(inner, more)| (inner, bits + more));
                }
                self.is_named(member, name).then_some((id, bits))
            }),
            _ => None,
        }
    }

    /// The kind of the type at `at`, and the number of its members.
    fn shape(&self, at: usize) -> Option<(u32, usize)> {
        self.word(at + 4).map(|info| (info >> 24 & 0x1f, info as usize & 0xffff))
    }

    fn is_named(&self, at: usize, name: &str) -> bool {
        let text =
            self.word(at).and_then(|offset| self.bytes.get(self.strings + offset as usize..));
        text.and_then(|text| text.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    }

    fn word(&self, at: usize) -> Option<u32> {
        self.bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
    }
}

#[test]
fn it_finds_the_fields_of_a_structure_that_never_changes() {
    let btf = Btf::of_kernel().unwrap();
    assert_eq!(btf.offset("ifreq", &["ifr_ifru", "ifru_map", "base_addr"]), Some(32));
    assert_eq!(btf.offset("iphdr", &["daddr"]), Some(16));
    assert_eq!(btf.offset("iphdr", &["dadd"]), None);
}
