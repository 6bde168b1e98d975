//! Carries plans out, and undoes them.

use std::collections::BTreeSet;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::attachment::{self, Attachment, Hooked};
use super::offloads::Offloads;
use super::plan::{self, Hardware, Past, Plan, Planner, Trace, Xdp};
use super::refusal;
use super::sight::State;
use super::undoer::Undoer;
use super::watch::Watch;
use crate::hardware::{self, Filter, Follower};
use crate::host::{Device, Devices};
use crate::pins::{Kind, Pins};
use crate::program::{Program, Tracer};
use crate::sys::bpf;
use crate::{Clock, Error, Mode};

pub(super) struct Attacher {
    pub(super) planner: Planner,
    pub(super) undoer: Undoer,
    /// The devices whose clock could not be used since their link last came up.
    tried: BTreeSet<u32>,
    /// The devices whose other program could not be noted. The log has been told.
    unreserved: BTreeSet<u32>,
}

/// What an earlier daemon has left on the device with `index`.
pub(crate) fn pinned_past(pins: &Pins, index: u32) -> Past {
    let ours = pinned_program(pins, Kind::Link, index);
    let lost = Offloads::before(pins, index).lost();
    Past { ours, lost, sees: is_chosen(pins, index), failed: Vec::new() }
}

/// Whether the pinned link is one that `auto` has found harmless.
fn is_chosen(pins: &Pins, index: u32) -> bool {
    pinned_program(pins, Kind::Chosen, index)
        .is_some_and(|id| pinned_program(pins, Kind::Link, index) == Some(id))
}

fn pinned_program(pins: &Pins, kind: Kind, index: u32) -> Option<u32> {
    program_of(&pins.get(kind, index)?).ok()
}

impl Attacher {
    pub(super) fn new(planner: Planner, pins: Arc<Pins>) -> Self {
        let (tried, unreserved) = Default::default();
        Self { planner, undoer: Undoer::new(pins), tried, unreserved }
    }

    pub(super) fn plan(
        &mut self,
        devices: &Devices,
        device: &Device,
        watch: Option<&Watch>,
    ) -> Result<Plan, Error> {
        self.note_other_program(devices, device);
        let past = Past {
            ours: self.undoer.program(device.index),
            lost: self.undoer.offloads(device.index).lost(),
            sees: watch.is_some_and(Watch::sees) || is_chosen(&self.undoer.pins, device.index),
            failed: watch.map(|watch| watch.failed.clone()).unwrap_or_default(),
        };
        self.planner.plan(devices, device, &past)
    }

    /// Has `auto` leave the slot of `device` alone for good, if another program is in it now.
    pub(super) fn note_other_program(&mut self, devices: &Devices, device: &Device) {
        let ours = self.undoer.program(device.index);
        if self.planner.mode == Mode::Auto
            && let Err(Error::Occupied { .. }) = plan::check(devices, device, ours)
            && let Err(error) = self.planner.reserved.add(device)
            && self.unreserved.insert(device.index)
        {
            log::warn!(
                "cannot note in {} that {} has another XDP program ({error}), so after a reboot \
                 the daemon may take its slot; choose another --state-dir, or use `--mode trace`",
                self.planner.reserved.0.display(),
                device.name
            );
        }
    }

    pub(super) fn attach(
        &mut self,
        devices: &Devices,
        device: &Device,
        plan: Plan,
    ) -> Result<Attachment, Error> {
        let xdp = match plan {
            Plan::Trace(trace) => return self.trace(devices, device, trace),
            Plan::Xdp(xdp) => xdp,
        };
        let is_bound = xdp.hardware.is_ok();
        let next = match self.xdp(devices, device, xdp) {
            Ok(attachment) => return Ok(attachment),
            // Where a bound program cannot be a multi-buffer one, the tracepoint may still have hardware
            // time. If not, a plain program may pass.
            Err(error @ Error::Refused { .. }) if is_bound && self.planner.clock == Clock::Auto => {
                let ours = self.undoer.program(device.index);
                match self.planner.instead_of(error, devices, device) {
                    Ok(plan) if plan.has_hardware() => plan,
                    _ => Plan::Xdp(self.planner.xdp(devices, device, ours, false)?),
                }
            }
            Err(error) => self.planner.instead_of(error, devices, device)?,
        };
        self.attach(devices, device, next)
    }

    /// Makes an attachment with hardware time to replace `present`, if its clock has come with the link.
    pub(super) fn with_late_clock(
        &mut self,
        devices: &Devices,
        device: &Device,
        (present, watch): (&Attachment, &Watch),
    ) -> Option<Attachment> {
        if present.follower.is_ok() || !device.up || !matches!(self.planner.nic(device), Ok(Ok(_)))
        {
            self.tried.remove(&device.index);
            return None;
        }
        self.tried.insert(device.index).then_some(())?;
        self.anew(devices, device, watch, Plan::has_hardware)
    }

    /// Makes an attachment to replace `present`, if the `news` of its sight call for one.
    pub(super) fn with_better_sight(
        &mut self,
        devices: &Devices,
        device: &Device,
        (present, watch): (&Attachment, &Watch),
        news: State,
    ) -> Option<Attachment> {
        let is_other =
            |plan: &Plan| plan.mode() != present.mode() && !watch.failed.contains(&plan.mode());
        match news {
            State::Misses => {
                log::info!("{} receives packets that the program does not see", device.name);
                self.anew(devices, device, watch, |_| true)
            }
            State::Blind => self.anew(devices, device, watch, is_other),
            // That packets reach the tracepoint may show that XDP would do no harm after all.
            State::Sees if present.avoids_harm() => self.anew(devices, device, watch, is_other),
            State::Sees | State::Untried => None,
        }
    }

    fn anew(
        &mut self,
        devices: &Devices,
        device: &Device,
        watch: &Watch,
        is_better: impl FnOnce(&Plan) -> bool,
    ) -> Option<Attachment> {
        let plan = self.plan(devices, device, Some(watch)).ok().filter(is_better)?;
        self.attach(devices, device, plan).inspect_err(|error| log::warn!("{error}")).ok()
    }

    /// Goes through the link that is there already, if that still fits.
    fn xdp(&mut self, devices: &Devices, device: &Device, plan: Xdp) -> Result<Attachment, Error> {
        let (&Device { index, ref name, .. }, Xdp { mode, program, hardware, .. }) = (device, plan);
        // A link keeps its mode, and one in generic mode must never get a device-bound program.
        let fits = self.undoer.program(index).is_some_and(|id| device.runs(mode, id));
        self.undoer.legs.wait(device)?;
        if !fits {
            self.undoer.remove_xdp(devices, index);
        }
        let program = Arc::new(program);
        let follower = self.follow_clock(device, hardware, &program)?;

        let offloads = self.undoer.offloads(index);
        let link = match self.undoer.link(index) {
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
        log::info!("{did} {name} in {mode} mode, {}", time(&follower));
        if let lost @ [_, ..] = &offloads.lost()[..] {
            log::warn!("XDP has turned {} of {name} off until it is detached", lost.join(", "));
        }
        let program_id = program_of(&link)?;
        let hook = Hooked::Xdp { mode, link, is_adopted: fits, offloads };
        Ok(Attachment { index, hook, program, program_id, follower })
    }

    fn trace(
        &mut self,
        devices: &Devices,
        device: &Device,
        Trace { tracer, hardware, why }: Trace,
    ) -> Result<Attachment, Error> {
        let Tracer { program, fragments, mut target } = tracer;
        let fragments = fragments.load()?;
        attachment::aim(&mut target, devices, device)?;
        // Some drivers reset their link for a new filter too.
        if hardware.is_ok() {
            self.undoer.legs.wait(device)?;
        }
        let program = Arc::new(program);
        let follower = self.follow_clock(device, hardware, &program)?;
        if follower.is_ok() {
            self.undoer.legs.touched(device);
        }
        let [receive, fragments] = [program.as_fd(), fragments.as_fd()].map(|program| {
            bpf::open_tracepoint(program).map_err(Error::system("attach to the tracepoint"))
        });
        let links = [receive?, fragments?];
        let because = why.as_ref().map(|why| format!(", because {}", why.parts().0));
        let because = because.unwrap_or_default();
        log::info!("attached to {} in trace mode{because}, {}", device.name, time(&follower));
        Ok(Attachment {
            index: device.index,
            program,
            program_id: program_of(&links[0])?,
            hook: Hooked::Trace { links, target: target.into(), why },
            follower,
        })
    }

    /// A program that gets no follower has no mapping, and so gives kernel time.
    fn follow_clock(
        &self,
        device: &Device,
        hardware: Hardware,
        program: &Arc<Program>,
    ) -> Result<Result<Follower, String>, Error> {
        let follower = hardware.and_then(|clock| {
            let filter = Filter::widen(&self.undoer.pins, device.index).map_err(|error| {
                format!("its receive filter cannot be set to all packets ({error})")
            })?;
            Follower::start((device.index, device.name.clone()), clock, filter, program.clone())
                .map_err(|error| format!("its clock cannot be followed ({error})"))
        });
        self.planner.unless_needed(device, follower)
    }

    /// Puts `attachment` in place of whatever this daemon or an earlier one had on its device.
    pub(super) fn commit(&mut self, devices: &Devices, attachment: &Attachment) {
        let index = attachment.index;
        match &attachment.hook {
            Hooked::Xdp { link, offloads, .. } => self.undoer.keep(index, link, *offloads),
            Hooked::Trace { .. } => drop(self.undoer.remove_xdp(devices, index)),
        }
        if attachment.follower.is_err() {
            hardware::restore(&self.undoer.pins, index);
        }
        attachment.pin(&self.undoer.pins, self.planner.mode == Mode::Auto);
    }
}

fn time(follower: &Result<Follower, String>) -> String {
    match follower {
        Ok(_) => "with hardware time".into(),
        Err(reason) => format!("with kernel time: {reason}"),
    }
}

fn program_of(link: &OwnedFd) -> Result<u32, Error> {
    Ok(bpf::link_info(link.as_fd()).map_err(Error::system("inspect the link"))?.0)
}
