//! Watches a NIC's clock, and a running daemon's stamps.

use std::time::Duration;

use tokio::time::sleep;

use super::finding::Finding;
use crate::hardware::{Nic, Tracker};
use crate::status;
use crate::sys::ethtool;

/// How long the NIC's clock is watched, and the daemon's counters.
pub(super) const WATCH: Duration = Duration::from_millis(500);

pub(super) async fn clock(nic: &Nic) -> Finding {
    const CHECK: &str = "hardware clock";
    const CURE: &str = "check what else steers the clock, or use `--clock kernel`";
    let mut tracker = Tracker::new(0);
    for _ in 0..WATCH.div_duration_f32(Tracker::INTERVAL) as u32 {
        match nic.read_clock() {
            Ok(reading) => _ = tracker.update(reading, u64::MAX),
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

pub(super) fn filter(index: u32) -> Finding {
    const CHECK: &str = "receive filter";
    match ethtool::stamping(index) {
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

pub(super) fn live(
    before: &status::Interface,
    after: &status::Interface,
    has_hardware: bool,
) -> Finding {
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
            "check `--clock`, or try `--mode trace`",
        ),
        _ => Finding::ok(CHECK, detail),
    }
}
