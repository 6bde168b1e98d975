//! Finds out what an interface can do for quicstamp. It changes nothing.

use std::path::Path;
use std::time::Duration;

use quicstamp_common::clock::Lags;
use serde::Serialize;
use tokio::time::sleep;

use crate::hardware::{Nic, Probe, Tracker};
use crate::interfaces::{self, Interfaces};
use crate::netlink::{Device, Netlink};
use crate::status::{self, Status};
use crate::sys::ethtool::{self, Offload};
use crate::sys::{self, netdev};
use crate::{Config, Error};

const OLDEST_KERNEL: (u32, u32) = (5, 18);

/// The largest MTU at which a frame, with XDP's headroom, fits one 4 KiB page.
const SINGLE_BUFFER_MTU: u32 = 3498;

/// How long the NIC's clock is watched, and the daemon's counters.
const WATCH: Duration = Duration::from_millis(500);

/// What the doctor found.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// About the host, and then about each physical device.
    pub findings: Vec<Finding>,
    /// What quicstamp would gain here, for each physical device.
    pub gains: Vec<String>,
}

/// One fact.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The device, unless this is about the host.
    pub interface: Option<String>,
    /// What was checked.
    pub check: &'static str,
    /// How much it matters.
    pub level: Level,
    /// What was found.
    pub detail: String,
    /// What to do about it.
    pub cure: Option<String>,
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// All is well.
    Ok,
    /// The daemon runs, but it could do better.
    Note,
    /// The daemon will not start.
    Problem,
}

impl Finding {
    fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { interface: None, check, level: Level::Ok, detail: detail.into(), cure: None }
    }

    fn note(check: &'static str, detail: impl Into<String>, cure: &str) -> Self {
        Self { level: Level::Note, cure: Some(cure.into()), ..Self::ok(check, detail) }
    }

    fn problem(check: &'static str, detail: impl Into<String>, cure: &str) -> Self {
        Self { level: Level::Problem, ..Self::note(check, detail, cure) }
    }

    /// The daemon's errors give the cause, a semicolon, and the cure.
    fn refusal(check: &'static str, error: &Error) -> Self {
        let message = error.to_string();
        let (cause, cure) = message.rsplit_once("; ").unwrap_or((&message, ""));
        Self::problem(check, cause, cure)
    }
}

/// Examines the interface `name`, and asks the daemon at `socket` if one runs.
pub async fn examine(name: &str, socket: &Path, probe: Probe) -> Result<Report, Error> {
    let devices = Netlink::open()?.devices().await?;
    let mut config = Config::default();
    config.interfaces.push(name.into());
    let mut report = Report { findings: vec![kernel(), capabilities()], gains: Vec::new() };

    for device in Interfaces::resolve(&config, &devices)? {
        let running = || {
            Status::query(socket)
                .ok()?
                .interfaces
                .into_iter()
                .find(|served| served.name == device.name)
        };
        let before = running().filter(|served| served.program_id.is_some());
        let features = netdev::features(device.index).ok();
        let nic = probe(device.index);
        let gro = ethtool::offload(&device.name, Offload::Gro).unwrap_or(false);

        let mut findings = vec![
            driver(device),
            native_xdp(features),
            mtu(device, features),
            programs(device, before.as_ref()),
        ];
        match &nic {
            Ok(nic) => findings.extend([clock(&**nic).await, filter(&**nic)]),
            Err(reason) => findings.push(Finding::note(
                "hardware clock",
                format!("none: {reason}"),
                "kernel time stands in; lowering `rx-usecs` with `ethtool -C` makes it sharper",
            )),
        }
        findings.push(Finding::ok("GRO", if gro { "on" } else { "off" }));
        if let Some(before) = before {
            sleep(WATCH).await;
            findings.extend(running().map(|after| live(&before, &after, nic.is_ok())));
        }

        let blocked = findings.iter().any(|finding| finding.level == Level::Problem);
        report.gains.push(format!("{}: {}", device.name, gain(blocked, nic.is_ok(), gro)));
        let interface = Some(device.name.clone());
        report.findings.extend(
            findings.into_iter().map(|finding| Finding { interface: interface.clone(), ..finding }),
        );
    }
    Ok(report)
}

fn kernel() -> Finding {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let version = {
        let mut numbers =
            release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
        (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
    };
    let (detail, (major, minor)) = (format!("Linux {release}"), OLDEST_KERNEL);
    if version < OLDEST_KERNEL {
        return Finding::problem("kernel", detail, &format!("upgrade to {major}.{minor} or later"));
    }
    Finding::ok("kernel", detail)
}

fn capabilities() -> Finding {
    match sys::check_capabilities() {
        Ok(()) => Finding::ok("capabilities", "this process could run the daemon"),
        // The daemon will most likely run as somebody else.
        Err(error) => Finding { level: Level::Note, ..Finding::refusal("capabilities", &error) },
    }
}

fn driver(device: &Device) -> Finding {
    let name = ethtool::driver(&device.name).unwrap_or_else(|_| "unnamed".into());
    if device.up {
        return Finding::ok("driver", name);
    }
    Finding::note(
        "driver",
        format!("{name}, and the link is down"),
        "bring it up with `ip link set`",
    )
}

fn native_xdp(features: Option<netdev::Features>) -> Finding {
    const CHECK: &str = "native XDP";
    match features {
        Some(features) if features.native => Finding::ok(CHECK, "supported"),
        Some(_) => Finding::problem(
            CHECK,
            "not supported by the driver",
            "use `--mode generic`, which turns GRO off",
        ),
        None => Finding::note(
            CHECK,
            "unknown before Linux 6.3",
            "start the daemon, which says so if it is missing",
        ),
    }
}

fn mtu(device: &Device, features: Option<netdev::Features>) -> Finding {
    if device.mtu <= SINGLE_BUFFER_MTU
        || features.is_some_and(|features| features.multi_buffer || !features.native)
    {
        return Finding::ok("MTU", device.mtu.to_string());
    }
    let detail = format!(
        "{}, which needs multi-buffer XDP, and the driver does not announce that",
        device.mtu
    );
    Finding::note(
        "MTU",
        detail,
        &format!("if the daemon is refused, lower it to {SINGLE_BUFFER_MTU} or less"),
    )
}

fn programs(device: &Device, served: Option<&status::Interface>) -> Finding {
    const CHECK: &str = "XDP programs";
    match interfaces::check(device, served.and_then(|served| served.program_id)) {
        Ok(()) if served.is_some() => Finding::ok(CHECK, "only the running daemon's"),
        Ok(()) => Finding::ok(CHECK, "none"),
        Err(error) => Finding::refusal(CHECK, &error),
    }
}

async fn clock(nic: &dyn Nic) -> Finding {
    const CHECK: &str = "hardware clock";
    const CURE: &str = "check what else steers the clock, or use `--clock kernel`";
    let mut tracker = Tracker::new(0);
    for _ in 0..WATCH.div_duration_f32(Tracker::INTERVAL) as u32 {
        match nic.read_clock() {
            Ok(reading) => _ = tracker.update(reading, Lags::EMPTY),
            Err(error) => return Finding::note(CHECK, format!("cannot be read: {error}"), CURE),
        }
        sleep(Tracker::INTERVAL).await;
    }
    match tracker.quality().filter(|_| tracker.steps == 0) {
        Some((error, drift)) => Finding::ok(
            CHECK,
            format!("follows the kernel's within {error} ns, at {drift:+.1} ppm"),
        ),
        None => {
            Finding::note(CHECK, format!("is unsteady: {} steps in {WATCH:?}", tracker.steps), CURE)
        }
    }
}

fn filter(nic: &dyn Nic) -> Finding {
    const CHECK: &str = "receive filter";
    match nic.stamping() {
        Ok(stamping) if stamping.covers_all() => Finding::ok(CHECK, "stamps all packets"),
        Ok(stamping) if stamping.rx_filter == libc::HWTSTAMP_FILTER_NONE => {
            Finding::ok(CHECK, "off; the daemon will turn it on")
        }
        Ok(_) => Finding::note(
            CHECK,
            "stamps only some packets; the daemon will widen it",
            "give ptp4l `hwts_filter full`",
        ),
        Err(error) => Finding::note(
            CHECK,
            format!("cannot be read: {error}"),
            "kernel time stands in; try a newer driver",
        ),
    }
}

fn live(before: &status::Interface, after: &status::Interface, has_hardware: bool) -> Finding {
    const CHECK: &str = "live stamps";
    let stamped = after.counters.stamped.saturating_sub(before.counters.stamped);
    let hardware = after.counters.hardware.saturating_sub(before.counters.hardware);
    let detail = format!("{stamped} in {WATCH:?}, {hardware} of them with hardware time");
    match &after.clock.reason {
        _ if stamped == 0 => {
            Finding::note(CHECK, detail, "send QUIC traffic to a registered server, and ask again")
        }
        Some(reason) if has_hardware => Finding::note(
            CHECK,
            format!("{detail}: {reason}"),
            "check `--clock`, and that the driver passes stamps to XDP",
        ),
        _ => Finding::ok(CHECK, detail),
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
            "a time for each packet, where GRO gives up to 64 of them one socket timestamp. Interrupt coalescing remains."
        }
        _ => {
            "little. Without GRO or a hardware clock, the library's socket timestamps are about as good."
        }
    }
}
