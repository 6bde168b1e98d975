//! Carries plans out, and undoes them.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::attachment::{self, Attachment, Hooked, TRACE_PINS};
use super::legs::Legs;
use super::offloads::Offloads;
use super::plan::{Plan, Planner, Xdp};
use super::refusal;
use crate::hardware::{self, Filter, Follower, Nic, Probe};
use crate::host::{Device, Devices};
use crate::pins::{Kind, Pins};
use crate::program::{ClockMaps, Program, Tracer};
use crate::sys::bpf;
use crate::{Clock, Error};

pub(super) struct Attacher {
    pub(super) planner: Planner,
    pub(super) undoer: Undoer,
}

/// The id of the XDP program that an earlier daemon has left on the device with `index`.
pub(crate) fn pinned_program(pins: &Pins, index: u32) -> Option<u32> {
    Some(bpf::link_info(pins.get(Kind::Link, index)?.as_fd()).ok()?.0)
}

impl Attacher {
    pub(super) fn plan(&self, devices: &Devices, device: &Device) -> Result<Plan, Error> {
        self.planner.plan(devices, device, pinned_program(&self.undoer.pins, device.index))
    }

    pub(super) fn attach(
        &mut self,
        devices: &Devices,
        device: &Device,
        plan: Plan,
    ) -> Result<Attachment, Error> {
        let xdp = match plan {
            Plan::Trace(tracer, why) => return trace(devices, device, tracer, why),
            Plan::Xdp(xdp) => xdp,
        };
        let is_bound = xdp.hardware.is_ok();
        let next = match self.xdp(devices, device, xdp) {
            Ok(attachment) => return Ok(attachment),
            // Where a bound program cannot be a multi-buffer one, a plain one may still pass.
            Err(Error::Refused { .. }) if is_bound && self.planner.clock == Clock::Auto => {
                let ours = pinned_program(&self.undoer.pins, device.index);
                Plan::Xdp(self.planner.xdp(devices, device, ours, false)?)
            }
            Err(error) => self.planner.instead_of(error, devices, device)?,
        };
        self.attach(devices, device, next)
    }

    /// Goes through the link of an earlier daemon if that still fits.
    fn xdp(&mut self, devices: &Devices, device: &Device, plan: Xdp) -> Result<Attachment, Error> {
        let (&Device { index, ref name, .. }, Xdp { mode, program, hardware, .. }) = (device, plan);
        // A link keeps its mode, and one in generic mode must never get a device-bound program.
        let fits = pinned_program(&self.undoer.pins, index).is_some_and(|id| device.runs(mode, id));
        self.undoer.legs.wait(device)?;
        if !fits {
            self.undoer.remove_xdp(devices, index);
        }
        let pins = &self.undoer.pins;
        let mut program = Arc::new(program);
        let follower = match hardware {
            Err(reason) => Err(reason),
            Ok((nic, maps)) => {
                let follower = self.follow_clock(device, nic, &program, maps);
                if let Err(reason) = &follower {
                    program = self.planner.without_hardware(device, reason)?.into();
                }
                follower
            }
        };

        let offloads = Offloads::before(pins, index);
        let link = match pins.get(Kind::Link, index) {
            // Detaching takes some NICs down for seconds, so swap the program instead.
            Some(link) => bpf::update_link(link.as_fd(), program.as_fd()).map(|()| link),
            None => bpf::create_link(program.as_fd(), index, refusal::flags(mode)),
        };
        let link = link.map_err(|cause| {
            let error = refusal::explain(devices, device, (program.as_fd(), mode), &cause);
            if !fits {
                offloads.after().restore(name);
            }
            error
        })?;
        self.undoer.legs.touched(device);

        let (did, offloads) = (if fits { "took over" } else { "attached to" }, offloads.after());
        match &follower {
            Ok(_) => log::info!("{did} {name} in {mode} mode, with hardware time"),
            Err(reason) => {
                log::info!("{did} {name} in {mode} mode, with kernel time: {reason}");
                hardware::restore(pins, index, || (self.planner.probe)(index).ok());
            }
        }
        if let lost @ [_, ..] = &offloads.lost()[..] {
            log::warn!("XDP has turned {} of {name} off until it is detached", lost.join(", "));
        }
        let program_id = program_of(&link)?;
        let hook = Hooked::Xdp { mode, link, is_adopted: fits, offloads };
        Ok(Attachment { index, hook, program, program_id, follower })
    }

    fn follow_clock(
        &self,
        &Device { index, ref name, .. }: &Device,
        nic: Arc<dyn Nic>,
        program: &Arc<Program>,
        maps: ClockMaps,
    ) -> Result<Follower, String> {
        let filter = Filter::widen(nic.clone(), &self.undoer.pins, index).map_err(|error| {
            format!("its receive filter cannot be set to all packets ({error})")
        })?;
        let probe = self.planner.probe.clone();
        Follower::start(nic, filter, program.clone(), maps, name.clone(), move || probe(index).ok())
            .map_err(|error| format!("its clock cannot be followed ({error})"))
    }

    /// Pins `attachment`, in place of whatever an earlier daemon had on its device.
    pub(super) fn commit(&mut self, devices: &Devices, attachment: &Attachment) {
        if let Hooked::Trace { .. } = attachment.hook {
            self.undoer.remove_xdp(devices, attachment.index);
        }
        attachment.pin(&self.undoer.pins);
    }
}

fn trace(
    devices: &Devices,
    device: &Device,
    Tracer { program, fragments, mut target }: Tracer,
    why: Option<Error>,
) -> Result<Attachment, Error> {
    attachment::aim(&mut target, devices, device)?;
    let [receive, fragments] = [program.as_fd(), fragments.as_fd()].map(|program| {
        bpf::open_tracepoint(program).map_err(Error::system("attach to the tracepoint"))
    });
    let (links, reason) = ([receive?, fragments?], why.map(|error| error.parts().0));
    let because = reason.as_ref().map(|reason| format!(", because {reason}")).unwrap_or_default();
    log::info!("attached to {} in trace mode{because}", device.name);
    attachment::blindness(device).inspect(|why| log::warn!("{}: {why}", device.name));
    Ok(Attachment {
        index: device.index,
        program: program.into(),
        program_id: program_of(&links[0])?,
        hook: Hooked::Trace { links, target: target.into(), reason },
        follower: Err(Planner::TRACE_HAS_KERNEL_TIME.into()),
    })
}

fn program_of(link: &OwnedFd) -> Result<u32, Error> {
    Ok(bpf::link_info(link.as_fd()).map_err(Error::system("inspect the link"))?.0)
}

/// Takes programs off devices, and leaves those as they were found.
pub(crate) struct Undoer {
    pins: Arc<Pins>,
    probe: Probe,
    legs: Legs,
}

impl Undoer {
    pub(crate) fn new(pins: Arc<Pins>, probe: Probe) -> Self {
        Self { pins, probe, legs: Legs::default() }
    }

    /// The tracepoint's program stops when `attachment` is dropped.
    pub(super) fn detach(&mut self, devices: &Devices, attachment: &Attachment) {
        let index = attachment.index;
        match &attachment.hook {
            Hooked::Xdp { link, offloads, .. } => self.unlink(devices, index, link, *offloads),
            Hooked::Trace { .. } => self.remove_trace(index),
        }
        if let Ok(follower) = &attachment.follower {
            follower.with_filter(|filter| filter.unpin(&self.pins, index));
        }
    }

    /// Undoes what earlier daemons left on all devices but those that are `kept`. Returns the names
    /// of the devices that still had a program.
    pub(crate) fn remove_leftovers(
        &mut self,
        devices: &Devices,
        kept: impl Fn(u32) -> bool,
    ) -> Vec<String> {
        let indexes = |kind| Vec::from_iter(self.pins.list::<u32>(kind).iter().map(|pin| pin.0));
        let (traced, linked) = (indexes(Kind::Receive), indexes(Kind::Link));
        let mut names = Vec::new();
        for index in traced.into_iter().filter(|&index| !kept(index)) {
            self.remove_trace(index);
            names.extend(devices.0.get(&index).map(|device| device.name.clone()));
        }
        let linked = linked.into_iter().filter(|&index| !kept(index));
        names.extend(linked.filter_map(|index| self.remove_xdp(devices, index)));
        names
    }

    fn remove_trace(&self, index: u32) {
        TRACE_PINS.into_iter().for_each(|kind| self.pins.remove(kind, index));
    }

    fn remove_xdp(&mut self, devices: &Devices, index: u32) -> Option<String> {
        let link = self.pins.get(Kind::Link, index)?;
        let device = carrier(devices, index, &link);
        self.unlink(devices, index, &link, Offloads::before(&self.pins, index));
        hardware::restore(&self.pins, index, || (self.probe)(device?.index).ok());
        device.map(|device| device.name.clone())
    }

    fn unlink(&mut self, devices: &Devices, index: u32, link: &OwnedFd, offloads: Offloads) {
        let device = carrier(devices, index, link);
        if let Some(Err(error)) = device.map(|device| self.legs.wait(device)) {
            log::warn!("{}", error.parts().0);
        }
        if let Err(error) = bpf::detach_link(link.as_fd()) {
            log::warn!("cannot detach from interface {index}: {error}");
        }
        if let Some(device) = device {
            offloads.restore(&device.name);
            self.legs.touched(device);
        }
        [Kind::Link, Kind::Offloads].into_iter().for_each(|kind| self.pins.remove(kind, index));
    }
}

/// The device that `link` is on. By now its old index may be another's.
fn carrier<'a>(devices: &'a Devices, index: u32, link: &OwnedFd) -> Option<&'a Device> {
    let is_there = bpf::link_info(link.as_fd()).is_ok_and(|(_, on)| on == Some(index));
    devices.0.get(&index).filter(|_| is_there)
}
