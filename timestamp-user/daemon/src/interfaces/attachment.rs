//! The program on one physical device.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};

use aya::maps::{Array, MapData};
use quicstamp_common::trace::Target;

use super::offloads::Offloads;
use crate::hardware::Follower;
use crate::host::{Device, Devices};
use crate::pins::{Kind, Pins};
use crate::program::Program;
use crate::{Error, Mode, status, sys};

/// Dropping it detaches the program and restores the NIC's filter, unless they are pinned.
pub(super) struct Attachment {
    pub(super) index: u32,
    pub(super) hook: Hooked,
    pub(super) program: Arc<Program>,
    pub(super) program_id: u32,
    /// Or why there is no hardware time.
    pub(super) follower: Result<Follower, String>,
}

pub(super) enum Hooked {
    Xdp {
        mode: Mode,
        link: OwnedFd,
        /// Whether the link is an earlier daemon's.
        is_adopted: bool,
        offloads: Offloads,
    },
    Trace {
        links: [OwnedFd; 2],
        target: Mutex<Array<MapData, Target>>,
        /// Why it is not XDP, unless it was asked for.
        why: Option<Error>,
    },
}

pub(super) const TRACE_PINS: [Kind; 2] = [Kind::Receive, Kind::Fragments];

impl Attachment {
    pub(super) fn mode(&self) -> Mode {
        match self.hook {
            Hooked::Xdp { mode, .. } => mode,
            Hooked::Trace { .. } => Mode::Trace,
        }
    }

    /// Whether it is on the tracepoint only because XDP might do harm.
    pub(super) const fn avoids_harm(&self) -> bool {
        matches!(self.hook, Hooked::Trace { why: Some(Error::Harmful { .. }), .. })
    }

    /// Follows a change of `device`, and tells whether the program is still on it.
    pub(super) fn follow(&self, devices: &Devices, device: &Device) -> bool {
        match &self.hook {
            Hooked::Xdp { mode, .. } => device.runs(*mode, self.program_id),
            Hooked::Trace { target, .. } => {
                let target = &mut target.lock().unwrap_or_else(PoisonError::into_inner);
                aim(target, devices, device).is_ok()
            }
        }
    }

    /// Takes the place of an earlier daemon's pins.
    pub(super) fn pin(&self, pins: &Pins, is_chosen: bool) {
        // A tracepoint's link cannot swap its program, so until now both were at work.
        TRACE_PINS.into_iter().for_each(|kind| pins.remove(kind, self.index));
        let is_pinned = match &self.hook {
            Hooked::Xdp { link, offloads, .. } => {
                let is_pinned = pins.add(Kind::Link, self.index, link.as_fd());
                if is_pinned {
                    offloads.pin(pins);
                }
                if is_pinned && is_chosen {
                    pins.add(Kind::Chosen, self.index, link.as_fd());
                }
                is_pinned
            }
            Hooked::Trace { links, .. } => {
                let mut links = TRACE_PINS.into_iter().zip(links);
                links.all(|(kind, link)| pins.add(kind, self.index, link.as_fd()))
            }
        };
        if is_pinned && let Ok(follower) = &self.follower {
            follower.pin(pins, self.index);
        }
    }

    pub(super) fn describe(&self, status: &mut status::Interface) {
        (status.mode, status.program_id) = (self.mode(), Some(self.program_id));
        match &self.hook {
            Hooked::Xdp { offloads, .. } => status.turned_off = offloads.lost(),
            Hooked::Trace { why, .. } => {
                let why = why.as_ref().map(|why| match why {
                    // The file that says so is worth naming.
                    Error::Reserved { .. } => why.to_string(),
                    _ => why.parts().0,
                });
                status.mode_reason = why.or_else(|| status.blind.clone());
            }
        }
    }

    pub(super) fn clock(&self) -> status::Clock {
        let kernel = |reason: &String| status::Clock {
            reason: Some(reason.clone()),
            ..status::Clock::default()
        };
        self.follower.as_ref().map_or_else(kernel, Follower::status)
    }
}

/// Has a tracepoint's program stamp the packets of `device`.
pub(super) fn aim(
    target: &mut Array<MapData, Target>,
    devices: &Devices,
    device: &Device,
) -> Result<(), Error> {
    let namespace = sys::own_namespace().map_err(Error::system("name the network namespace"))?;
    let function = devices.function_of(device).unwrap_or(0);
    let aimed = target.set(0, [namespace, device.index.into(), function.into()], 0);
    aimed.map_err(Error::system("aim the program"))
}
