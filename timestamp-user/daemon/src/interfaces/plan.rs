//! Decides how to stamp on a device, and touches nothing. The daemon and the doctor both ask here.

use super::refusal;
use crate::hardware::{Nic, xdp_function};
use crate::host::{self, Device, Devices};
use crate::program::{ClockParts, Loader, Program, Tracer};
use crate::sys::bpf;
use crate::{Clock, Error, Mode};

pub(crate) struct Planner {
    pub(crate) loader: Loader,
    pub(crate) mode: Mode,
    pub(crate) clock: Clock,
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
    pub(super) why: Option<Error>,
}

impl Plan {
    pub(super) fn is_doubtful(&self) -> bool {
        matches!(self, Self::Xdp(Xdp { foreseen: Some(_), .. }))
    }

    pub(super) fn has_hardware(&self) -> bool {
        let (Self::Xdp(Xdp { hardware, .. }) | Self::Trace(Trace { hardware, .. })) = self;
        hardware.is_ok()
    }
}

impl Planner {
    /// `ours` is the id of an XDP program that the new one may replace.
    pub(crate) fn plan(
        &self,
        devices: &Devices,
        device: &Device,
        ours: Option<u32>,
    ) -> Result<Plan, Error> {
        if self.mode == Mode::Trace {
            return self.trace(devices, device).map(Plan::Trace);
        }
        let xdp = match self.xdp(devices, device, ours, true) {
            Ok(xdp) => xdp,
            Err(error) => return self.instead_of(error, devices, device),
        };
        // Hardware time is worth more than XDP, and far more drivers put it in the socket buffer.
        if let Err(reason) = &xdp.hardware
            && let Ok(Ok(_)) = self.nic(device)
            && let Ok(trace) = self.instead_of(no_xdp_time(device, reason), devices, device)
        {
            return Ok(trace);
        }
        Ok(Plan::Xdp(xdp))
    }

    /// What is left after XDP has failed with `error`.
    pub(crate) fn instead_of(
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
            Err(trace) => Err(Error::NoWay { xdp: error.into(), trace: trace.into() }),
        }
    }

    pub(crate) fn trace(&self, devices: &Devices, device: &Device) -> Result<Trace, Error> {
        let is_stacked = matches!(&*device.kind, "bridge" | "macvlan" | "ipvlan" | "team");
        if is_stacked || device.loopback {
            let cure = match host::names(devices.below(device)) {
                below if below.is_empty() => {
                    "run no daemon there: servers get exact stamps from their sockets".into()
                }
                below => format!("name the interfaces below it instead: {below}"),
            };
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
        check(device, ours)?;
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
pub(crate) fn check(device: &Device, ours: Option<u32>) -> Result<(), Error> {
    let interface = device.name.clone();
    if !device.ethernet {
        return Err(Error::NotEthernet(interface));
    }
    let Some(&(_, id)) = device.programs.iter().find(|&&(_, id)| Some(id) != ours) else {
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
