//! draft-yuan-quic-congestion-data.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::BitOr;

use super::Statistic;
use crate::Error;
use crate::varint::{self, Reader};

/// What an end does with congestion data. Join several with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Roles(u8);

impl Roles {
    /// The extension is off.
    pub const NONE: Self = Self(0);
    /// Takes the peer's statistics, for the application to read.
    pub const CONSUME: Self = Self(0x01);
    /// Takes the peer's protected statistics, to return them on a later connection.
    pub const CACHE: Self = Self(0x02);
    /// Sends protected statistics to a peer that caches, and resumes from those that come back.
    pub const CONSIDER: Self = Self(0x04);
    /// Sends statistics to a peer that consumes. It is no flag on the wire: the peer need not know.
    pub const SHARE: Self = Self(0x08);

    /// Whether any of `others` is among these.
    pub const fn has(self, others: Self) -> bool {
        self.0 & others.0 != 0
    }

    pub(crate) const fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub(crate) const fn from_wire(value: u64) -> Self {
        Self((value & 0x07) as u8)
    }

    pub(crate) const fn to_wire(self) -> u64 {
        self.without(Self::SHARE).0 as u64
    }
}

impl BitOr for Roles {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Statistics under their sender's integrity tag, byte for byte as it wrote them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealed {
    covered: Vec<u8>,
    tag: Vec<u8>,
}

impl Sealed {
    /// `sign` makes the tag for the bytes that it covers. Neither may be empty.
    pub fn new(statistics: &[Statistic], sign: impl FnOnce(&[u8]) -> Vec<u8>) -> Self {
        let mut covered = Vec::new();
        write_list(statistics, &mut covered);
        Self { tag: sign(&covered), covered }
    }

    /// What the tag covers: the count and the statistics.
    pub fn covered(&self) -> &[u8] {
        &self.covered
    }

    /// The integrity tag, which only its maker can check.
    pub fn tag(&self) -> &[u8] {
        &self.tag
    }

    /// The statistics. Of those that repeat, the first stands.
    pub fn statistics(&self) -> Vec<Statistic> {
        Seen::default().read_list(&mut Reader(&self.covered), false).unwrap_or_default()
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let start = *reader;
        reader.skip_statistics()?;
        let covered = reader.since(start).into();
        match reader.prefixed()? {
            [] => Err(Error::encoding("an integrity tag is empty")),
            tag => Ok(Self { covered, tag: tag.into() }),
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(&self.covered);
        varint::put_prefixed(out, &self.tag);
    }
}

/// What one end tells of a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CongestionData {
    /// What the sender would like to have back on a later connection.
    pub protected: Option<Sealed>,
    /// The other statistics.
    pub unprotected: Vec<Statistic>,
}

impl CongestionData {
    /// No type of statistic should be in both parts.
    pub const fn new(protected: Option<Sealed>, unprotected: Vec<Statistic>) -> Self {
        Self { protected, unprotected }
    }

    /// All statistics that are understood, each type once.
    pub fn statistics(&self) -> Vec<Statistic> {
        let protected = self.protected.iter().flat_map(Sealed::statistics);
        let known = |statistic: &Statistic| !matches!(statistic, Statistic::Unknown { .. });
        protected.chain(self.unprotected.iter().cloned()).filter(known).collect()
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (mut seen, mut ahead) = (Seen::default(), *reader);
        let protected = if seen.read_list(&mut ahead, true)?.is_empty() {
            *reader = ahead;
            None
        } else {
            Some(Sealed::read(reader)?)
        };
        Ok(Self { protected, unprotected: seen.read_list(reader, false)? })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match &self.protected {
            Some(sealed) => sealed.write(out),
            None => varint::put(out, 0),
        }
        write_list(&self.unprotected, out);
    }
}

/// The first value of each type in a frame, and whether it is protected.
#[derive(Default)]
struct Seen<'a>(BTreeMap<u64, (&'a [u8], bool)>);

impl<'a> Seen<'a> {
    /// Returns the statistics of new types. The list grows with the bytes, never with the count.
    fn read_list(
        &mut self,
        reader: &mut Reader<'a>,
        protected: bool,
    ) -> Result<Vec<Statistic>, Error> {
        let mut list = Vec::new();
        for _ in 0..reader.varint()? {
            let (ty, value) = (reader.varint()?, reader.prefixed()?);
            let statistic = Statistic::read(ty, value);
            match self.0.entry(ty) {
                Entry::Vacant(entry) => {
                    entry.insert((value, protected));
                    list.push(statistic);
                }
                // Of a type that we do not know, we do not know that it may not repeat.
                Entry::Occupied(_) if matches!(statistic, Statistic::Unknown { .. }) => {}
                Entry::Occupied(first) => {
                    if first.get().1 && Statistic::read(ty, first.get().0) != statistic {
                        return Err(Error::violation("a protected statistic has two values"));
                    }
                }
            }
        }
        Ok(list)
    }
}

fn write_list(statistics: &[Statistic], out: &mut Vec<u8>) {
    varint::put(out, statistics.len() as u64);
    for statistic in statistics {
        varint::put(out, statistic.code());
        varint::put_prefixed(out, &statistic.value());
    }
}
