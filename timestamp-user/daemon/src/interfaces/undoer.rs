//! Takes programs off devices, and leaves those as they were found.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::attachment::{Attachment, Hooked, TRACE_PINS};
use super::legs::Legs;
use super::offloads::Offloads;
use crate::hardware;
use crate::host::{Device, Devices};
use crate::pins::{Kind, Pins};
use crate::sys::bpf;

pub(crate) struct Undoer {
    pub(super) pins: Arc<Pins>,
    pub(super) legs: Legs,
    /// This daemon's XDP links, which need not be pinned.
    links: BTreeMap<u32, (OwnedFd, Offloads)>,
}

impl Undoer {
    pub(crate) fn new(pins: Arc<Pins>) -> Self {
        Self { pins, legs: Legs::default(), links: BTreeMap::new() }
    }

    pub(super) fn keep(&mut self, index: u32, link: &OwnedFd, offloads: Offloads) {
        self.links.extend(link.try_clone().map(|link| (index, (link, offloads))));
    }

    /// The XDP link that this daemon or an earlier one has on the device with `index`.
    pub(super) fn link(&self, index: u32) -> Option<OwnedFd> {
        let own = self.links.get(&index).and_then(|(link, _)| link.try_clone().ok());
        own.or_else(|| self.pins.get(Kind::Link, index))
    }

    /// The id of that link's program.
    pub(super) fn program(&self, index: u32) -> Option<u32> {
        Some(bpf::link_info(self.link(index)?.as_fd()).ok()?.0)
    }

    /// What that link has cost the device so far.
    pub(super) fn offloads(&self, index: u32) -> Offloads {
        let own = self.links.get(&index).map(|(_, offloads)| offloads.again());
        own.unwrap_or_else(|| Offloads::before(&self.pins, index))
    }

    /// The tracepoint's program stops when `attachment` is dropped.
    pub(super) fn detach(&mut self, devices: &Devices, attachment: &Attachment) {
        let index = attachment.index;
        match &attachment.hook {
            Hooked::Xdp { link, offloads, .. } => self.unlink(devices, index, link, *offloads),
            Hooked::Trace { .. } => {
                self.remove_trace(index);
                // Its filter is about to be restored.
                self.take_turn(devices.0.get(&index).filter(|_| attachment.follower.is_ok()));
            }
        }
        if let Ok(follower) = &attachment.follower {
            follower.with_filter(|filter| filter.unpin(&self.pins));
        }
    }

    /// Undoes what earlier daemons left on all devices but those that are `kept`. Returns the names
    /// of the devices that still had a program.
    pub(crate) fn remove_leftovers(
        &mut self,
        devices: &Devices,
        kept: impl Fn(u32) -> bool,
    ) -> Vec<String> {
        let [traced, linked, widened] = [Kind::Receive, Kind::Link, Kind::Nic].map(|kind| {
            let indexes = self.pins.list::<u32>(kind).into_iter().map(|(index, _)| index);
            Vec::from_iter(indexes.filter(|&index| !kept(index)))
        });
        let mut names = Vec::new();
        for index in traced {
            self.remove_trace(index);
            names.extend(devices.0.get(&index).map(|device| device.name.clone()));
        }
        names.extend(linked.into_iter().filter_map(|index| self.remove_xdp(devices, index)));
        for index in widened {
            self.take_turn(devices.0.get(&index));
            hardware::restore(&self.pins, index);
        }
        names
    }

    fn remove_trace(&self, index: u32) {
        TRACE_PINS.into_iter().for_each(|kind| self.pins.remove(kind, index));
    }

    pub(super) fn remove_xdp(&mut self, devices: &Devices, index: u32) -> Option<String> {
        let link = self.link(index)?;
        let device = carrier(devices, index, &link);
        self.unlink(devices, index, &link, self.offloads(index));
        device.map(|device| device.name.clone())
    }

    fn unlink(&mut self, devices: &Devices, index: u32, link: &OwnedFd, offloads: Offloads) {
        let device = carrier(devices, index, link);
        self.take_turn(device);
        if let Err(error) = bpf::detach_link(link.as_fd()) {
            log::warn!("cannot detach from interface {index}: {error}");
        }
        if let Some(device) = device {
            offloads.restore(&device.name);
            self.legs.touched(device);
        }
        for kind in [Kind::Link, Kind::Chosen, Kind::Offloads] {
            self.pins.remove(kind, index);
        }
        self.links.remove(&index);
    }

    /// Waits until `device` may lose its link, and has the next leg of its bond wait for it.
    fn take_turn(&mut self, device: Option<&Device>) {
        if let Some(device) = device {
            self.legs.wait(device).unwrap_or_else(|error| log::warn!("{}", error.parts().0));
            self.legs.touched(device);
        }
    }
}

/// The device that `link` is on. By now its old index may be another's.
fn carrier<'a>(devices: &'a Devices, index: u32, link: &OwnedFd) -> Option<&'a Device> {
    let is_there = bpf::link_info(link.as_fd()).is_ok_and(|(_, on)| on == Some(index));
    devices.0.get(&index).filter(|_| is_there)
}
