//! Has a NIC stamp all that it receives, and puts its setting back afterwards.
//!
//! The setting is device-wide, and ptp4l depends on it. So only the receive filter is ever
//! changed, and only to a wider one.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use aya::maps::{Array, IterableMap, Map, MapData};

use super::Stamping;
use crate::pins::{Kind, Pins};
use crate::sys::ethtool;

/// The version of [`Note`]'s stored form.
const VERSION: u64 = 1;

type Words = [u64; 5];

/// What a daemon must know of the one before it. It is kept in a pinned map.
#[derive(Clone, Copy)]
struct Note {
    /// The setting as somebody else last made it.
    original: Stamping,
    /// See [`quicstamp_common::clock::Mapping::floor`].
    floor: u64,
}

impl Note {
    fn read(pinned: OwnedFd) -> Option<(Self, Array<MapData, Words>)> {
        let map: Array<_, Words> =
            Array::try_from(Map::Array(MapData::from_fd(pinned).ok()?)).ok()?;
        let [VERSION, flags, tx_type, rx_filter, floor] = map.get(&0, 0).ok()? else {
            return None;
        };
        let original =
            Stamping { flags: flags as u32, tx_type: tx_type as u32, rx_filter: rx_filter as u32 };
        Some((Self { original, floor }, map))
    }

    fn restore(self, index: u32) {
        let widened = Stamping { rx_filter: libc::HWTSTAMP_FILTER_ALL, ..self.original };
        // Any other setting is somebody's who came later, and who relies on it.
        if !self.original.covers_all()
            && ethtool::stamping(index).is_ok_and(|current| current == widened)
            && let Err(error) = ethtool::set_stamping(index, self.original)
        {
            log::warn!("cannot restore a NIC's receive filter: {error}");
        }
    }
}

/// They come and go with the filter's own pin.
pub(super) const WATCH_PINS: [Kind; 2] = [Kind::Set, Kind::Shift];

fn unpin(pins: &Pins, index: u32) {
    WATCH_PINS.into_iter().chain([Kind::Nic]).for_each(|kind| pins.remove(kind, index));
}

/// Restores the setting of the device with `index` from what a daemon pinned, if it did.
pub(crate) fn restore(pins: &Pins, index: u32) {
    if let Some((note, _)) = pins.get(Kind::Nic, index).and_then(Note::read) {
        note.restore(index);
    }
    unpin(pins, index);
}

pub(crate) struct Filter {
    index: u32,
    note: Note,
    map: Array<MapData, Words>,
    /// Whether a later daemon can restore the setting. Otherwise it is restored on drop.
    pinned: bool,
}

impl Filter {
    pub(crate) fn widen(pins: &Pins, index: u32) -> io::Result<Self> {
        let earlier = pins.get(Kind::Nic, index).and_then(Note::read);
        let pinned = earlier.is_some();
        let (note, map) = match earlier {
            Some(earlier) => earlier,
            None => (
                Note { original: ethtool::stamping(index)?, floor: 0 },
                Array::create(1, 0).map_err(io::Error::other)?,
            ),
        };
        let mut filter = Self { index, note, map, pinned };
        filter.save();
        filter.keep_wide()?;
        Ok(filter)
    }

    /// Widens the filter if it is not wide, and tells whether it had to.
    pub(crate) fn keep_wide(&mut self) -> io::Result<bool> {
        let current = ethtool::stamping(self.index)?;
        if !current.covers_all() {
            self.note.original = current;
            self.save();
            let wide = Stamping { rx_filter: libc::HWTSTAMP_FILTER_ALL, ..current };
            ethtool::set_stamping(self.index, wide)?;
        }
        Ok(!current.covers_all())
    }

    pub(crate) fn floor(&self) -> u64 {
        self.note.floor
    }

    pub(crate) fn set_floor(&mut self, floor: u64) {
        if std::mem::replace(&mut self.note.floor, floor) != floor {
            self.save();
        }
    }

    pub(crate) fn pin(&mut self, pins: &Pins) {
        self.pinned = pins.add(Kind::Nic, self.index, self.map.map().fd().as_fd());
    }

    /// Has the setting restored on drop.
    pub(crate) fn unpin(&mut self, pins: &Pins) {
        unpin(pins, self.index);
        self.pinned = false;
    }

    fn save(&mut self) {
        let Note { original: Stamping { flags, tx_type, rx_filter }, floor } = self.note;
        if let Err(error) =
            self.map.set(0, [VERSION, flags.into(), tx_type.into(), rx_filter.into(), floor], 0)
        {
            log::warn!("cannot save a NIC's setting: {error}");
        }
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        if !self.pinned {
            self.note.restore(self.index);
        }
    }
}
