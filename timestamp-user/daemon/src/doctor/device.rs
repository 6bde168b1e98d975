//! What one physical device can do, and what the daemon would do with it.

use tokio::time::sleep;

use super::clock::{self, WATCH};
use super::drivers;
use super::finding::{Finding, Level};
use crate::hardware::{Nic, xdp_function};
use crate::host::{Device, Devices};
use crate::interfaces::{self, Plan, Planner};
use crate::pins::Pins;
use crate::status::{self, Status};
use crate::sys::ethtool::{self, Offload};
use crate::sys::netdev;
use crate::{Config, Error, Mode};

pub(super) struct Examination<'a> {
    pub(super) config: &'a Config,
    pub(super) devices: &'a Devices,
    pub(super) device: &'a Device,
    /// Absent if this process may load nothing.
    pub(super) planner: Option<&'a Planner>,
    pub(super) pins: &'a Pins,
}

pub(super) struct Found {
    pub(super) findings: Vec<Finding>,
    pub(super) gain: &'static str,
    /// Whether the findings tell for certain if the daemon would start.
    pub(super) is_sure: bool,
}

impl Examination<'_> {
    pub(super) async fn run(&self) -> Found {
        let Self { devices, device, .. } = *self;
        let served = self.served().filter(|served| served.program_id.is_some());
        let running = served.as_ref().and_then(|served| served.program_id);
        let ours = running.or_else(|| interfaces::pinned_program(self.pins, device.index));
        let driver = ethtool::driver(device.index).unwrap_or_else(|_| "unnamed".into());
        let gro = ethtool::offload(device.index, Offload::Gro).unwrap_or(false);
        let nic = Nic::open(device.index);

        let (native, slot) = (self.native(), self.slot(ours, running.is_some()));
        let may_attach = [&native, &slot].map(|finding| finding.level == Level::Ok) == [true; 2];
        let (effects, is_harmful) = drivers::effects(&driver);
        let effects = format!("{}; no other XDP program can attach meanwhile", effects.join("; "));
        let mut findings = vec![
            match device.up {
                true => Finding::ok("driver", driver),
                false => Finding::note(
                    "driver",
                    format!("{driver}, and the link is down"),
                    "bring it up with `ip link set`",
                ),
            },
            native,
            Finding::ok("MTU", device.mtu.to_string()),
            slot,
            match is_harmful {
                true => Finding::note("XDP's effects", effects, "`--mode trace` has none of these"),
                false => Finding::ok("XDP's effects", effects),
            },
        ];
        match &nic {
            Ok(nic) => findings.extend([clock::clock(nic).await, clock::filter(device.index)]),
            Err(reason) => findings.push(Finding::note(
                "hardware clock",
                format!("none: {reason}"),
                "kernel time stands in; lowering `rx-usecs` with `ethtool -C` makes it sharper",
            )),
        }
        findings.push(Finding::ok("GRO", if gro { "on" } else { "off" }));

        let mut is_sure = served.is_some();
        if let Some(planner) = self.planner {
            let trace = match (planner.trace(devices, device), interfaces::blindness(device)) {
                (Err(error), _) => Finding::obstacle("tracepoint", &error),
                (Ok(_), Some(why)) => Finding::note("tracepoint", why, "use `--mode native`"),
                (Ok(_), None) => Finding::ok("tracepoint", "the kernel accepts the program"),
            };
            let clock = nic.is_ok().then(|| xdp_function(device.index).is_ok());
            let advice = advice(may_attach, trace.level == Level::Ok, clock, is_harmful);
            let start = self.start(planner, ours);
            is_sure = start.level != Level::Note;
            findings.extend([trace, Finding::ok("advice", advice), start]);
        }
        if self.config.mode == Mode::Generic {
            let detail = "generic mode copies each packet, and takes more CPU than no daemon";
            findings.push(Finding::note("cost", detail, "use another mode, or no daemon"));
        }
        if let Some(before) = served {
            sleep(WATCH).await;
            findings.extend(self.served().map(|after| clock::live(&before, &after, nic.is_ok())));
        }
        let is_blocked = findings.iter().any(|finding| finding.level == Level::Problem);
        Found { findings, gain: gain(is_blocked, nic.is_ok(), gro), is_sure }
    }

    fn served(&self) -> Option<status::Interface> {
        let interfaces = Status::query(&self.config.socket).ok()?.interfaces;
        interfaces.into_iter().find(|served| served.name == self.device.name)
    }

    fn native(&self) -> Finding {
        const CHECK: &str = "native XDP";
        match (interfaces::foresee(self.devices, self.device), netdev::features(self.device.index))
        {
            (Some(error), _) => Finding::obstacle(CHECK, &error),
            (None, Ok(_)) => Finding::ok(CHECK, "supported, says the driver"),
            (None, Err(_)) => Finding::ok(CHECK, "only an attach can tell on this kernel"),
        }
    }

    fn slot(&self, ours: Option<u32>, is_running: bool) -> Finding {
        const CHECK: &str = "XDP programs";
        match interfaces::check(self.device, ours) {
            Ok(()) if self.device.programs.is_empty() => Finding::ok(CHECK, "none"),
            Ok(()) if is_running => Finding::ok(CHECK, "only the running daemon's"),
            Ok(()) => Finding::ok(CHECK, "only an earlier daemon's, which the next one adopts"),
            Err(error) => Finding::obstacle(CHECK, &error),
        }
    }

    /// A note means that only an attach can tell.
    fn start(&self, planner: &Planner, ours: Option<u32>) -> Finding {
        const CHECK: &str = "start";
        let Self { devices, device, .. } = *self;
        let xdp = match planner.plan(devices, device, ours) {
            Ok(Plan::Xdp(xdp)) => xdp,
            Ok(Plan::Trace(..)) => return Finding::ok(CHECK, "in trace mode"),
            Err(error) => return Finding::refusal(CHECK, &error),
        };
        if xdp.mode == Mode::Generic || ours.is_some_and(|id| device.runs(xdp.mode, id)) {
            return Finding::ok(CHECK, format!("in {} mode", xdp.mode));
        }
        let is_foreseen = xdp.foreseen.is_some();
        let refusal = xdp
            .foreseen
            .unwrap_or(Error::NoNativeXdp { interface: device.name.clone(), cure: String::new() });
        match (planner.instead_of(refusal, devices, device), is_foreseen) {
            (Ok(_), true) => Finding::ok(CHECK, "in trace mode"),
            (Ok(_), false) => {
                Finding::ok(CHECK, "in native mode if the driver agrees, and else in trace mode")
            }
            (Err(error), true) => Finding::refusal(CHECK, &error),
            (Err(_), false) => Finding::note(
                CHECK,
                "in native mode if the driver agrees, and only an attach can tell that",
                "start the daemon, which gives the driver's reason if it refuses",
            ),
        }
    }
}

/// `clock` tells whether XDP gets the time of the NIC's clock, if that has one.
const fn advice(
    may_attach: bool,
    may_trace: bool,
    clock: Option<bool>,
    is_harmful: bool,
) -> &'static str {
    match (may_attach, may_trace) {
        (_, true) if matches!(clock, Some(false)) => {
            "`--mode trace`, the only way to hardware time on this driver"
        }
        (true, false) if matches!(clock, Some(true)) => {
            "`--mode native`, the only way to hardware time on this host"
        }
        (true, _) if !is_harmful => "`--mode native`, which other devices pay nothing for",
        (_, true) => "`--mode trace`, which is as exact as XDP and has none of its effects",
        (true, false) => "`--mode native` if its effects are acceptable, or else no daemon",
        (false, false) => "no daemon: servers get exact stamps from their sockets",
    }
}

const fn gain(blocked: bool, hardware: bool, gro: bool) -> &'static str {
    match (blocked, hardware, gro) {
        (true, ..) => {
            "nothing until the problems above are cured. The library works without the daemon, on socket timestamps."
        }
        (_, true, _) => {
            "a time for each packet from the wire, free of interrupt coalescing and of GRO."
        }
        (_, _, true) => {
            "a time for each packet with GRO on, where GRO gives up to 64 of them one socket timestamp. Interrupt coalescing remains."
        }
        _ => {
            "little. Without GRO or a hardware clock, the library's socket timestamps are as good, and the program only adds its cost."
        }
    }
}
