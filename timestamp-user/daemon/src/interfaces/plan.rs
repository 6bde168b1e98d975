//! Decides how to stamp on a device, and touches nothing. The daemon and the doctor both ask here.

use std::sync::Arc;

use super::refusal;
use crate::hardware::{Nic, Probe};
use crate::host::{self, Device, Devices};
use crate::program::{ClockMaps, Loader, Program, Tracer};
use crate::sys::bpf;
use crate::{Clock, Error, Mode};

pub(crate) struct Planner {
    pub(crate) loader: Loader,
    pub(crate) mode: Mode,
    pub(crate) clock: Clock,
    pub(crate) probe: Probe,
}

/// Programs that the kernel has accepted, and that are not attached yet.
pub(crate) enum Plan {
    Xdp(Xdp),
    /// With why it is not XDP, unless it was asked for.
    Trace(Tracer, Option<Error>),
}

pub(crate) struct Xdp {
    pub(crate) mode: Mode,
    pub(super) program: Program,
    /// Or why there is no hardware time.
    pub(super) hardware: Result<(Arc<dyn Nic>, ClockMaps), String>,
    /// The refusal that the driver is sure to give, as far as that can be told without asking it.
    pub(crate) foreseen: Option<Error>,
}

impl Plan {
    pub(super) fn is_doubtful(&self) -> bool {
        matches!(self, Self::Xdp(Xdp { foreseen: Some(_), .. }))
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
        match (self.mode, self.clock) {
            (Mode::Trace, Clock::Hardware) => Err(Error::NoHardwareTime {
                interface: device.name.clone(),
                reason: Self::TRACE_HAS_KERNEL_TIME.into(),
            }),
            (Mode::Trace, _) => Ok(Plan::Trace(self.tracer(devices, device)?, None)),
            _ => match self.xdp(devices, device, ours, true) {
                Ok(xdp) => Ok(Plan::Xdp(xdp)),
                Err(error) => self.instead_of(error, devices, device),
            },
        }
    }

    pub(super) const TRACE_HAS_KERNEL_TIME: &str = "the tracepoint sees no hardware stamps";

    /// What is left after XDP has failed with `error`.
    pub(crate) fn instead_of(
        &self,
        error: Error,
        devices: &Devices,
        device: &Device,
    ) -> Result<Plan, Error> {
        // A second daemon on one interface is a mistake.
        let is_final = matches!(error, Error::AlreadyAttached { .. } | Error::System { .. });
        if is_final || self.mode != Mode::Auto || self.clock == Clock::Hardware {
            return Err(error);
        }
        match self.tracer(devices, device) {
            Ok(tracer) => Ok(Plan::Trace(tracer, Some(error))),
            Err(trace) => Err(Error::NoWay { xdp: error.into(), trace: trace.into() }),
        }
    }

    pub(crate) fn tracer(&self, devices: &Devices, device: &Device) -> Result<Tracer, Error> {
        let is_stacked = matches!(&*device.kind, "bridge" | "macvlan" | "ipvlan" | "team");
        if !is_stacked && !device.loopback {
            return self.loader.load_tracer();
        }
        let cure = match host::names(devices.below(device)) {
            below if below.is_empty() => {
                "run no daemon there: servers get exact stamps from their sockets".into()
            }
            below => format!("name the interfaces below it instead: {below}"),
        };
        Err(Error::NoGro { interface: device.name.clone(), cure })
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
        let hardware = match (self.clock, mode) {
            (Clock::Kernel, _) => Err("it was asked for".into()),
            (_, Mode::Generic) => Err("generic mode sees no hardware stamps".into()),
            _ if !may_bind => Err("the driver refuses a program that is bound to it".into()),
            _ => (self.probe)(device.index).and_then(|nic| {
                let loaded = self.loader.load_xdp(Some((device.index, &*nic)));
                Ok((loaded.map_err(|error| error.to_string())?, nic))
            }),
        };
        let (program, hardware) = match hardware {
            Ok(((program, maps), nic)) => (program, Ok((nic, maps))),
            Err(reason) => (self.without_hardware(device, &reason)?, Err(reason)),
        };
        let is_new = mode == Mode::Native && !ours.is_some_and(|id| device.runs(mode, id));
        let foreseen = is_new.then(|| refusal::foresee(devices, device)).flatten();
        Ok(Xdp { mode, program, hardware, foreseen })
    }

    pub(super) fn without_hardware(&self, device: &Device, reason: &str) -> Result<Program, Error> {
        if self.clock == Clock::Hardware {
            let (interface, reason) = (device.name.clone(), reason.into());
            return Err(Error::NoHardwareTime { interface, reason });
        }
        Ok(self.loader.load_xdp(None)?.0)
    }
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
