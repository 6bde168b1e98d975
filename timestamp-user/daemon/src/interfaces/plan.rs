//! Decides how to stamp on a device, and touches nothing. The daemon and the doctor both ask here.

use std::sync::Arc;

use super::reserved::Reserved;
use super::{drivers, refusal};
use crate::hardware::{Nic, xdp_function};
use crate::host::{Device, Devices};
use crate::program::{ClockParts, Loader, Program, Tracer};
use crate::sys::bpf;
use crate::{Clock, Config, Error, Mode};

#[derive(Clone)]
pub(crate) struct Planner {
    loader: Arc<Loader>,
    pub(super) mode: Mode,
    pub(super) clock: Clock,
    pub(super) reserved: Reserved,
}

/// What the daemon has done to a device so far, and learnt of it.
#[derive(Default)]
pub(crate) struct Past {
    /// The id of an XDP program that the new one may replace.
    pub(crate) ours: Option<u32>,
    /// The offloads that the driver has turned off for that.
    pub(crate) lost: Vec<String>,
    /// Whether the present program gets the device's packets.
    pub(crate) sees: bool,
    /// The modes that have been blind.
    pub(crate) failed: Vec<Mode>,
}

/// Programs that the kernel has accepted, and that are not attached yet.
pub(crate) enum Plan {
    Xdp(Xdp),
    Trace(Trace),
}

/// A NIC's clock for a program, or why there is no hardware time.
pub(super) type Hardware = Result<(Nic, ClockParts), String>;

pub(crate) struct Xdp {
    pub(crate) mode: Mode,
    pub(super) program: Program,
    pub(super) hardware: Hardware,
    /// The refusal that the driver is sure to give, as far as that can be told without asking it.
    pub(crate) foreseen: Option<Error>,
}

pub(crate) struct Trace {
    pub(super) tracer: Tracer,
    pub(super) hardware: Hardware,
    /// Why it is not XDP, unless it was asked for.
    pub(crate) why: Option<Error>,
}

impl Plan {
    pub(crate) const fn mode(&self) -> Mode {
        match self {
            Self::Xdp(xdp) => xdp.mode,
            Self::Trace(_) => Mode::Trace,
        }
    }

    pub(super) fn is_doubtful(&self) -> bool {
        matches!(self, Self::Xdp(Xdp { foreseen: Some(_), .. }))
    }

    pub(super) fn has_hardware(&self) -> bool {
        let (Self::Xdp(Xdp { hardware, .. }) | Self::Trace(Trace { hardware, .. })) = self;
        hardware.is_ok()
    }
}

impl Planner {
    pub(crate) fn new(loader: Loader, config: &Config) -> Self {
        let reserved = Reserved(config.state_dir.clone());
        Self { loader: loader.into(), mode: config.mode, clock: config.clock, reserved }
    }

    /// The same for `--mode auto`.
    pub(crate) fn auto(&self) -> Self {
        Self { mode: Mode::Auto, ..self.clone() }
    }

    pub(crate) fn plan(
        &self,
        devices: &Devices,
        device: &Device,
        past: &Past,
    ) -> Result<Plan, Error> {
        match self.mode {
            Mode::Auto => self.choose(devices, device, past),
            Mode::Trace => self.trace(devices, device).map(Plan::Trace),
            Mode::Native | Mode::Generic => {
                self.xdp(devices, device, past.ours, true).map(Plan::Xdp)
            }
        }
    }

    /// What `auto` takes, and what the doctor advises: XDP, unless something speaks against it.
    fn choose(&self, devices: &Devices, device: &Device, past: &Past) -> Result<Plan, Error> {
        let trace = |why| self.instead_of(why, devices, device);
        let xdp = check(devices, device, past.ours)
            .and_then(|()| self.spare(devices, device, past))
            .and_then(|()| self.xdp(devices, device, past.ours, true));
        let mut xdp = match xdp {
            Ok(xdp) => xdp,
            Err(why) => return trace(why),
        };
        if let Some(refusal) = xdp.foreseen.take() {
            return trace(refusal);
        }
        // Hardware time is worth more than XDP, and far more drivers put it in the socket buffer.
        if let Err(reason) = &xdp.hardware
            && let Ok(Ok(_)) = self.nic(device)
            && !past.failed.contains(&Mode::Trace)
            && drivers::skips_tracepoint(device).is_none()
            && let Ok(plan) = trace(no_xdp_time(device, reason))
        {
            return Ok(plan);
        }
        Ok(Plan::Xdp(xdp))
    }

    /// Refuses a device on which XDP would do lasting harm, or no good.
    fn spare(&self, devices: &Devices, device: &Device, past: &Past) -> Result<(), Error> {
        let interface = device.name.clone();
        if let Some(file) = self.reserved.find(device) {
            return Err(Error::Reserved { interface, file });
        }
        if past.failed.contains(&Mode::Native) {
            return Err(Error::BlindXdp(interface));
        }
        match drivers::harm(device, &past.lost, past.sees) {
            // A stacked device shows the offloads of those below it.
            Some(harm) if devices.instead_of(device).is_none() => {
                Err(Error::Harmful { interface, harm })
            }
            _ => Ok(()),
        }
    }

    /// What is left after XDP has failed with `error`.
    pub(super) fn instead_of(
        &self,
        error: Error,
        devices: &Devices,
        device: &Device,
    ) -> Result<Plan, Error> {
        // A second daemon on one interface is a mistake, and no mode makes up for a missing clock.
        let is_final = matches!(
            error,
            Error::AlreadyAttached { .. }
                | Error::NoHardwareTime { .. }
                | Error::NoClockYet(_)
                | Error::System { .. }
        );
        if is_final || self.mode != Mode::Auto {
            return Err(error);
        }
        match self.trace(devices, device) {
            Ok(trace) => Ok(Plan::Trace(Trace { why: Some(error), ..trace })),
            Err(trace @ Error::NoClockYet(_)) => Err(trace),
            // Where the daemon only chooses to stay away, its other interfaces still count.
            Err(trace)
                if matches!(error, Error::Harmful { .. } | Error::Reserved { .. })
                    && self.clock != Clock::Hardware =>
            {
                Err(Error::LeftAlone { xdp: error.into(), trace: trace.into() })
            }
            Err(trace) => Err(Error::NoWay { xdp: error.into(), trace: trace.into() }),
        }
    }

    pub(crate) fn trace(&self, devices: &Devices, device: &Device) -> Result<Trace, Error> {
        if let Some(cure) = devices.instead_of(device) {
            return Err(Error::NoGro { interface: device.name.clone(), cure });
        }
        let (tracer, hardware) = match self.nic(device)? {
            Ok(nic) => {
                let (tracer, parts) = self.loader.load_clocked_tracer()?;
                (tracer, Ok((nic, parts)))
            }
            Err(reason) => (self.loader.load_tracer()?, Err(reason)),
        };
        Ok(Trace { tracer, hardware, why: None })
    }

    pub(super) fn xdp(
        &self,
        devices: &Devices,
        device: &Device,
        ours: Option<u32>,
        may_bind: bool,
    ) -> Result<Xdp, Error> {
        check(devices, device, ours)?;
        let mode = if self.mode == Mode::Generic { Mode::Generic } else { Mode::Native };
        let bind = |nic| match mode {
            Mode::Generic => Err("generic mode sees no hardware stamps".to_owned()),
            _ if !may_bind => Err("the driver refuses a program that is bound to it".into()),
            _ => {
                let loaded = self.loader.load_bound_xdp(device.index, xdp_function(device.index)?);
                Ok((loaded.map_err(|error| error.to_string())?, nic))
            }
        };
        let (program, hardware) = match self.nic(device)?.and_then(bind) {
            Ok(((program, parts), nic)) => (program, Ok((nic, parts))),
            Err(reason) if self.clock == Clock::Hardware => {
                return Err(no_xdp_time(device, &reason));
            }
            Err(reason) => (self.loader.load_xdp()?, Err(reason)),
        };
        let is_new = mode == Mode::Native && !ours.is_some_and(|id| device.runs(mode, id));
        let foreseen = is_new.then(|| refusal::foresee(devices, device)).flatten();
        Ok(Xdp { mode, program, hardware, foreseen })
    }

    /// The clock of `device`, or why the daemon does without.
    pub(super) fn nic(&self, device: &Device) -> Result<Result<Nic, String>, Error> {
        match self.clock {
            Clock::Kernel => Ok(Err("it was asked for".into())),
            _ => self.unless_needed(device, Nic::open(device.index)),
        }
    }

    /// Makes the lack of hardware time an error, if that time was demanded.
    pub(super) fn unless_needed<T>(
        &self,
        device: &Device,
        hardware: Result<T, String>,
    ) -> Result<Result<T, String>, Error> {
        let interface = device.name.clone();
        match hardware {
            Err(_) if self.clock == Clock::Hardware && !device.up && device.kind.is_empty() => {
                Err(Error::NoClockYet(interface))
            }
            Err(reason) if self.clock == Clock::Hardware => {
                Err(Error::NoHardwareTime { interface, reason })
            }
            hardware => Ok(hardware),
        }
    }
}

fn no_xdp_time(device: &Device, reason: &str) -> Error {
    Error::NoXdpTime { interface: device.name.clone(), reason: reason.into() }
}

/// Refuses a device whose frames XDP cannot parse, or that has any program but `ours`.
pub(crate) fn check(devices: &Devices, device: &Device, ours: Option<u32>) -> Result<(), Error> {
    let interface = device.name.clone();
    if !device.ethernet {
        return Err(Error::NotEthernet(interface));
    }
    // The program of a bond or bridge takes the slots of its members too, which do not list it.
    let above = device.controller.and_then(|index| devices.0.get(&index));
    let above = above.into_iter().flat_map(|above| &above.programs);
    let Some(&(_, id)) = device.programs.iter().chain(above).find(|&&(_, id)| Some(id) != ours)
    else {
        return Ok(());
    };
    // Only root may look a program up by its id.
    let info = aya::programs::loaded_programs().flatten().find(|info| info.id() == id);
    let program = match info.as_ref().and_then(|info| info.name_as_str()) {
        Some(bpf::XDP_PROGRAM) => return Err(Error::AlreadyAttached { interface, id }),
        Some(name) => format!("XDP program {name:?} (id {id})"),
        None => format!("an XDP program (id {id}, which `quicstamp detach` removes if it is ours)"),
    };
    Err(Error::Occupied { interface, program })
}
