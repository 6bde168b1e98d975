//! Finds out whether the daemon would start, and what an interface can do. It changes nothing.
//!
//! It runs the daemon's own checks, and loads the daemon's own programs without attaching them.

mod clock;
mod device;
mod finding;

use serde::Serialize;

use self::device::Examination;
pub use self::finding::{Finding, Level};
use crate::control::ControlSocket;
use crate::host::Devices;
use crate::interfaces::{Interfaces, Planner};
use crate::nat::Nat;
use crate::pins::Pins;
use crate::preflight::Preflight;
use crate::status::Status;
use crate::trust::Trust;
use crate::{Config, Error, metrics};

/// What the doctor found.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// About the host, and then about each physical device.
    pub findings: Vec<Finding>,
    /// What quicstamp would gain here, for each physical device.
    pub gains: Vec<String>,
    /// Whether the daemon would start with these settings, unless only an attach can tell.
    pub starts: Option<bool>,
}

/// Examines the host for a daemon with `config`, and asks the one at its socket if one runs.
pub async fn examine(config: &Config) -> Result<Report, Error> {
    let devices = Devices::list()?;
    let physical = Interfaces::resolve(config, &devices)?;
    let running = Status::query(&config.socket).ok();
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut findings = vec![Finding::ok("kernel", format!("Linux {release}"))];

    let (mut planner, mut pins) = (None, Pins::default());
    match Preflight::run() {
        Ok(Preflight { loader, .. }) => {
            findings.push(Finding::ok("capabilities", "this process could run the daemon"));
            findings.push(nat());
            planner = Some(Planner::new(loader, config));
        }
        // It has started, whoever is asking.
        Err(error) if running.is_some() => findings.push(Finding::obstacle("capabilities", &error)),
        Err(error) => findings.push(Finding::refusal("capabilities", &error)),
    }
    let (trust, cure) = (Trust::new(config), "correct it, unless the account comes later");
    findings.extend(trust.unknown().map(|account| Finding::note("trust", account, cure)));
    if running.is_none() && planner.is_some() {
        match places(config, &devices) {
            Ok(found) => pins = found,
            Err(error) => findings.push(Finding::refusal("socket and pins", &error)),
        }
        let cure = "the daemon runs, but stamping ends with it";
        findings.extend(pins.why_unpinned().map(|why| Finding::note("pins", why, cure)));
    }

    let (mut gains, mut is_sure) = (Vec::new(), true);
    for device in physical {
        let examination = Examination {
            config,
            devices: &devices,
            device,
            planner: planner.as_ref(),
            pins: &pins,
        };
        let found = examination.run().await;
        gains.push(format!("{}: {}", device.name, found.gain));
        is_sure &= found.is_sure;
        let interface = Some(device.name.clone());
        let named = |finding| Finding { interface: interface.clone(), ..finding };
        findings.extend(found.findings.into_iter().map(named));
    }
    let is_blocked = findings.iter().any(|finding| finding.level == Level::Problem);
    Ok(Report { findings, gains, starts: (is_blocked || is_sure).then_some(!is_blocked) })
}

fn places(config: &Config, devices: &Devices) -> Result<Pins, Error> {
    ControlSocket::check(&config.socket)?;
    config.metrics.map(metrics::bind).transpose()?;
    let pins = config.pin.then(|| Pins::look(&config.pin_dir, devices)).transpose()?;
    Ok(pins.unwrap_or_default())
}

fn nat() -> Finding {
    let cure =
        "only root, `trusted-users` and `trusted-groups` get rings; name the servers' users there";
    Nat::for_doctor()
        .find()
        .map_or(Finding::ok("NAT", "none"), |rule| Finding::note("NAT", rule, cure))
}
