//! What one physical device can do, and what the daemon would do with it.

use tokio::time::sleep;

use super::clock::{self, WATCH};
use super::finding::{Finding, Level};
use crate::hardware::Nic;
use crate::host::{Device, Devices};
use crate::interfaces::drivers::Blindness;
use crate::interfaces::{self, Past, Plan, Planner, drivers};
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
        let past = match &served {
            Some(served) => Past {
                ours: served.program_id.filter(|_| served.mode != Mode::Trace),
                lost: served.turned_off.clone(),
                // Where XDP might do harm, `auto` takes it only after packets have cleared it.
                sees: served.mode == Mode::Native && served.auto,
                ..Past::default()
            },
            None => interfaces::pinned_past(self.pins, device.index),
        };
        let driver = ethtool::driver(device.index).unwrap_or_else(|_| "unnamed".into());
        let gro = ethtool::offload(device.index, Offload::Gro).unwrap_or(false);
        let nic = Nic::open(device.index);

        let effects = effects(&driver);
        let mut findings = vec![
            match device.up {
                true => Finding::ok("driver", driver),
                false => Finding::note(
                    "driver",
                    format!("{driver}, and the link is down"),
                    "bring it up with `ip link set`",
                ),
            },
            self.native(),
            Finding::ok("MTU", device.mtu.to_string()),
            self.slot(past.ours, served.is_some()),
            effects,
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

        let (mut is_sure, mut is_idle) = (served.is_some(), false);
        if let Some(planner) = self.planner {
            let choice = planner.auto().plan(devices, device, &past);
            let asked =
                (self.config.mode != Mode::Auto).then(|| planner.plan(devices, device, &past));
            let plan = asked.as_ref().unwrap_or(&choice);
            let no_trace = match (plan, &choice) {
                (Ok(Plan::Trace(_)), _) | (_, Ok(Plan::Trace(_))) => None,
                _ => planner.trace(devices, device).err(),
            };
            let blindness = drivers::skips_tracepoint(device);
            is_idle = plan
                .as_ref()
                .map_or(true, |plan| plan.mode() == Mode::Trace && blindness.is_some());
            let start = self.start(plan, past.ours, (is_idle, no_trace.is_none()));
            is_sure = start.level != Level::Note;
            let trace = match (no_trace, blindness.or_else(|| drivers::may_skip_tracepoint(device)))
            {
                (Some(error), _) => Finding::obstacle("tracepoint", &error),
                (_, Some(Blindness { cause, cure })) => Finding::note("tracepoint", cause, cure),
                _ => Finding::ok("tracepoint", "the kernel accepts the program"),
            };
            findings.extend([trace, advice(&choice, device, blindness), start]);
        }
        if self.config.mode == Mode::Generic {
            let detail = "generic mode copies each packet, and takes more CPU than no daemon";
            findings.push(Finding::note("cost", detail, "use another mode, or no daemon"));
        }
        if let Some(before) = served {
            if let Some((cause, cure)) = before.blind.as_ref().and_then(|why| why.rsplit_once("; "))
            {
                findings.push(Finding::note("running daemon", format!("is blind: {cause}"), cure));
                is_idle = true;
            }
            sleep(WATCH).await;
            findings.extend(self.served().map(|after| clock::live(&before, &after, nic.is_ok())));
        }
        let is_blocked = findings.iter().any(|finding| finding.level == Level::Problem);
        Found { findings, gain: gain((is_blocked, is_idle), nic.is_ok(), gro), is_sure }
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
        match interfaces::check(self.devices, self.device, ours) {
            Ok(()) if self.device.programs.is_empty() => Finding::ok(CHECK, "none"),
            Ok(()) if is_running => Finding::ok(CHECK, "only the running daemon's"),
            Ok(()) => Finding::ok(CHECK, "only an earlier daemon's, which the next one adopts"),
            Err(error) => Finding::obstacle(CHECK, &error),
        }
    }

    /// A note means that only an attach can tell.
    fn start(
        &self,
        plan: &Result<Plan, Error>,
        ours: Option<u32>,
        (is_blind, may_trace): (bool, bool),
    ) -> Finding {
        const CHECK: &str = "start";
        let xdp = match plan {
            Ok(Plan::Xdp(xdp)) => xdp,
            Ok(Plan::Trace(_)) if is_blind => {
                return Finding::ok(CHECK, "in trace mode, but blind");
            }
            Ok(Plan::Trace(_)) => return Finding::ok(CHECK, "in trace mode"),
            Err(Error::LeftAlone { .. }) => return Finding::ok(CHECK, "but not on this interface"),
            Err(error) => return Finding::refusal(CHECK, error),
        };
        if xdp.mode == Mode::Generic || ours.is_some_and(|id| self.device.runs(xdp.mode, id)) {
            return Finding::ok(CHECK, format!("in {} mode", xdp.mode));
        }
        match &xdp.foreseen {
            Some(refusal) => Finding::refusal(CHECK, refusal),
            None if may_trace && self.config.mode == Mode::Auto => {
                Finding::ok(CHECK, "in native mode if the driver agrees, and else in trace mode")
            }
            None => Finding::note(
                CHECK,
                "in native mode if the driver agrees, and only an attach can tell that",
                "start the daemon, which gives the driver's reason if it refuses",
            ),
        }
    }
}

fn effects(driver: &str) -> Finding {
    const CHECK: &str = "XDP's effects";
    let effects = drivers::effects(driver).unwrap_or(&drivers::USUAL_EFFECTS);
    let detail = [effects, &["no other XDP program can attach meanwhile"]].concat().join("; ");
    match effects {
        [] => Finding::ok(CHECK, detail),
        _ => Finding::note(CHECK, detail, "`--mode trace` has none of these"),
    }
}

/// Puts the choice of `auto` into words.
fn advice(choice: &Result<Plan, Error>, device: &Device, blindness: Option<Blindness>) -> Finding {
    const CHECK: &str = "advice";
    let why = match choice {
        Ok(Plan::Xdp(_)) => {
            return Finding::ok(
                CHECK,
                "`--mode native`, as `auto` chooses: it does no lasting harm",
            );
        }
        Ok(Plan::Trace(trace)) => &trace.why,
        Err(error) => {
            let (cause, cure) = error.parts();
            return Finding::note(
                CHECK,
                format!("no daemon on this interface, since {cause}"),
                &cure,
            );
        }
    };
    let (cause, cure) = why.as_ref().map(Error::parts).unwrap_or_default();
    let detail = format!("`--mode trace`, as `auto` chooses: {cause}");
    match (blindness, why) {
        (Some(blindness), _) => Finding::note(CHECK, detail + ". It is blind now", blindness.cure),
        (None, Some(Error::Reserved { .. })) => Finding::note(CHECK, detail, &cure),
        (None, Some(Error::Harmful { .. })) if device.kind == "veth" => Finding::ok(
            CHECK,
            detail + ". It takes XDP once packets show that the peer has TSO off",
        ),
        (None, _) => Finding::ok(CHECK, detail),
    }
}

const fn gain((blocked, idle): (bool, bool), hardware: bool, gro: bool) -> &'static str {
    match (blocked, hardware, gro) {
        (true, ..) => {
            "nothing until the problems above are cured. The library works without the daemon, on socket timestamps."
        }
        _ if idle => {
            "nothing as it is set now, since the program would get no packets. The library works on socket timestamps then."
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

/// No test has these NICs, so this shows only what is said of them.
#[test]
fn what_xdp_does_to_a_driver_is_told_beforehand() {
    for (driver, words) in [
        ("mlx5_core", "restart its queues"),
        ("ice", "reset the link"),
        ("ena", "reset the link"),
        ("gve", "each restart of the daemon reset the link"),
        ("unheard_of", "waits until the network is configured"),
    ] {
        let detail = effects(driver).detail;
        assert!(detail.contains(words), "{driver}: {detail}");
        assert_eq!(detail.contains("not known"), driver == "unheard_of", "{driver}: {detail}");
    }
}
