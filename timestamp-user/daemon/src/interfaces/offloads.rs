//! Notes which offloads a driver turns off for XDP, and turns them on again afterwards.

use std::os::fd::AsFd;

use aya::maps::{Array, IterableMap, Map, MapData};

use crate::pins::{Kind, Pins};
use crate::sys::features;

/// The version of the pinned form, which is this and the lost features.
const VERSION: u64 = 1;

#[derive(Clone, Copy, Debug)]
pub(super) struct Offloads {
    index: u32,
    /// Before the attach.
    active: u64,
    lost: u64,
}

impl Offloads {
    /// Starts with what an earlier daemon has noted.
    pub(super) fn before(pins: &Pins, index: u32) -> Self {
        let pinned = || {
            let map = Map::Array(MapData::from_fd(pins.get(Kind::Offloads, index)?).ok()?);
            let words: [u64; 2] = Array::try_from(map).ok()?.get(&0, 0).ok()?;
            (words[0] == VERSION).then_some(words[1])
        };
        let active = features::get(index).unwrap_or_default().active;
        Self { index, active, lost: pinned().unwrap_or(0) }
    }

    /// Starts with what this has noted, for another attach.
    pub(super) fn again(self) -> Self {
        Self { active: features::get(self.index).unwrap_or_default().active, ..self }
    }

    pub(super) fn after(self) -> Self {
        let now = features::get(self.index).map_or(self.active, |features| features.active);
        Self { lost: self.lost | (self.active & !now), ..self }
    }

    /// What was on before the attach, and is off now.
    pub(super) fn lost(self) -> Vec<String> {
        let off = features::get(self.index).map_or(0, |now| self.lost & !now.active);
        if off == 0 { Vec::new() } else { features::names(self.index, off).unwrap_or_default() }
    }

    pub(super) fn pin(self, pins: &Pins) {
        pins.remove(Kind::Offloads, self.index);
        if self.lost != 0
            && let Ok(mut map) = Array::<_, [u64; 2]>::create(1, 0)
            && map.set(0, [VERSION, self.lost], 0).is_ok()
        {
            pins.add(Kind::Offloads, self.index, map.map().fd().as_fd());
        }
    }

    pub(super) fn restore(self, name: &str) {
        let off = self.lost();
        if off.is_empty() {
            return;
        }
        let _ = features::turn_on(self.index, self.lost);
        match self.lost().join(", ") {
            still if still.is_empty() => log::info!("turned {} on again on {name}", off.join(", ")),
            still => log::warn!("{still} of {name} stays off; turn it on with `ethtool -K`"),
        }
    }
}
