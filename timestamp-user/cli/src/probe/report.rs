//! What the probe has found, as text and as JSON.

use std::fmt;
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_quic::estimate::{self, Summary, Unknown};
use serde::Serialize;

use super::measure::{Measured, NoRate};
use crate::partial::Partial;
use crate::service::{Daemon, Stamped};

/// What is unknown is `null`.
#[derive(Serialize)]
pub(super) struct Report {
    queueing_delay_us: Option<Percentiles>,
    jitter_us: Option<Percentiles>,
    rtt_us: Option<Percentiles>,
    packets_sent: u64,
    bytes_sent: u64,
    loss_share: f64,
    reordered_share: Option<f64>,
    /// Of the packets that were not lost.
    stamped_share: f64,
    capacity_bps: Option<u64>,
    available_bps: Option<u64>,
    /// The source of most of the server's stamps.
    source: Option<&'static str>,
    warnings: Vec<String>,
    partial: Partial,
}

#[derive(Serialize)]
struct Percentiles {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

impl From<estimate::Percentiles> for Percentiles {
    fn from(estimate::Percentiles { p50, p90, p99, max, .. }: estimate::Percentiles) -> Self {
        let micros = |time: Duration| time.as_nanos() as f64 / 1e3;
        Self { p50: micros(p50), p90: micros(p90), p99: micros(p99), max: micros(max) }
    }
}

impl Report {
    pub(super) fn new(measured: &Measured) -> Self {
        let Measured { recording, capacity, available, stats, partial, .. } = measured;
        let sent = recording.packets.iter().filter(|packet| packet.sent && packet.elicits_ack);
        // Where a run is cut short, nothing is known of the packets behind the last sample.
        let last = recording.samples.last().map(|sample| sample.packet_number);
        let judged = sent
            .clone()
            .filter(|packet| !partial.is_partial() || Some(packet.packet_number) <= last);
        let (sent, judged, stamped) =
            (sent.count() as u64, judged.count() as u64, recording.samples.len() as u64);
        let lost = stats.path.lost_packets.min(judged.saturating_sub(stamped));
        let steady = Summary::of(&measured.steady);
        let mut report = Self {
            queueing_delay_us: steady.map(|steady| steady.queueing.into()),
            jitter_us: steady.map(|steady| steady.jitter.into()),
            rtt_us: steady.map(|steady| steady.rtt.into()),
            packets_sent: sent,
            bytes_sent: stats.udp_tx.bytes,
            loss_share: lost as f64 / judged.max(1) as f64,
            reordered_share: Summary::of(&recording.samples).map(|all| all.reordered_share),
            stamped_share: (stamped as f64 / (judged - lost).max(1) as f64).min(1.0),
            capacity_bps: capacity.ok().map(Rate::bps),
            available_bps: available.ok().map(Rate::bps),
            source: measured.server.and_then(main_source),
            warnings: Vec::new(),
            partial: partial.clone(),
        };
        report.warnings = report.warnings(measured);
        report
    }

    fn warnings(&self, measured: &Measured) -> Vec<String> {
        let socket = format!(
            "The server has only socket timestamps, which cost it GRO. {}",
            why_socket(measured)
        );
        let coarse = format!(
            "The {} format has one time for each ACK, read in user space. Bandwidth needs a stamp for each packet.",
            measured.recording.format
        );
        let source = match (measured.recording.format, self.source) {
            (format, _) if !format.stamps_each_packet() => Some(&*coarse),
            (_, Some("hardware")) => None,
            (_, Some("xdp")) => (measured.capacity == Err(NoRate::Unknown(Unknown::Inconsistent))).then_some(
                "The server stamps with kernel time, which includes its NIC's interrupt coalescing.",
            ),
            (_, Some("socket")) => Some(&*socket),
            (_, Some(_)) => Some("The server stamps in user space, so the figures include its scheduling."),
            (_, None) if self.partial.is_partial() => None,
            (_, None) => Some("The server does not say where its stamps come from."),
        };
        let unknown = match [measured.capacity, measured.available]
            .map(|rate| rate.map_err(|why| self.explain(why)))
        {
            [Err(why), _] => Some(format!("Capacity and available bandwidth are unknown: {why}.")),
            [_, Err(why)] => Some(format!("Available bandwidth is unknown: {why}.")),
            _ => None,
        };
        let lies = (measured.implausible > 0).then(|| {
            format!("{} timestamps could not be true, and were left out.", measured.implausible)
        });
        [source.map(String::from), unknown, lies].into_iter().flatten().collect()
    }

    /// An estimator sees only that samples are missing, and not why.
    fn explain(&self, why: NoRate) -> String {
        match why {
            NoRate::TooShort | NoRate::Unknown(Unknown::TooFewStamps)
                if self.partial.is_partial() =>
            {
                "the run was cut too short".into()
            }
            NoRate::TooShort => {
                "the run was too short for this path; give a longer --duration".into()
            }
            NoRate::Unknown(Unknown::TooFewStamps)
                if self.loss_share > 1.0 - self.stamped_share =>
            {
                "the run was too lossy, since a measurement needs many packets in a row".into()
            }
            NoRate::Unknown(Unknown::TooFewStamps) if self.stamped_share > 0.99 => {
                "too few packets arrived in order".into()
            }
            NoRate::Unknown(why) => why.to_string(),
        }
    }
}

fn why_socket(measured: &Measured) -> String {
    let (Stamped { daemon, port, .. }, dialled) =
        (measured.server.unwrap_or_default(), measured.address);
    match (daemon, port) {
        _ if dialled.ip().to_canonical().is_loopback() => "On loopback that is as it should be.".into(),
        (_, Some(port)) if port != dialled.port() => format!(
            "Port {} is redirected to its port {port}, and the daemon stamps only what arrives for a socket's own port. If that happens on its host, have it listen on {0}.",
            dialled.port()
        ),
        (Some(Daemon::Absent), _) => "Run `quicstamp daemon` there.".into(),
        (Some(Daemon::Refused), _) => "Its daemon gives it no rings. Its log says why.".into(),
        (Some(Daemon::Registered), _) => "Its daemon runs, but does not see these packets: they come by another interface, through a tunnel or through NAT. `quicstamp status` there lists its interfaces.".into(),
        (None, _) => "`quicstamp status` there tells whether a daemon runs.".into(),
    }
}

fn main_source(
    Stamped { hardware, xdp, socket, application, .. }: Stamped,
) -> Option<&'static str> {
    let counts =
        [(hardware, "hardware"), (xdp, "xdp"), (socket, "socket"), (application, "application")];
    counts.into_iter().max().filter(|&(count, _)| count > 0).map(|(_, name)| name)
}

impl fmt::Display for Percentiles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, max] =
            [self.p50, self.p90, self.p99, self.max].map(|micros| micros / 1e3);
        write!(f, "p50 {p50:.3}  p90 {p90:.3}  p99 {p99:.3}  max {max:.3} ms")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let times = |times: &Option<Percentiles>| times.as_ref().map(Percentiles::to_string);
        let share = |share: f64| format!("{:.2}%", share * 100.0);
        let rate = |bits| Rate::from_bps(bits).to_string();
        for (label, value) in [
            ("forward queueing", times(&self.queueing_delay_us)),
            ("forward jitter", times(&self.jitter_us)),
            ("round trip", times(&self.rtt_us)),
            ("capacity", self.capacity_bps.map(rate)),
            ("available", self.available_bps.map(rate)),
            (
                "sent",
                Some(format!(
                    "{} packets, {:.1} MB",
                    self.packets_sent,
                    self.bytes_sent as f64 / 1e6
                )),
            ),
            ("lost", Some(share(self.loss_share))),
            ("reordered", self.reordered_share.map(share)),
            ("stamped", Some(share(self.stamped_share))),
            ("stamp source", self.source.map(String::from)),
        ] {
            writeln!(f, "{label:18}{}", value.as_deref().unwrap_or("unknown"))?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))?;
        self.partial.fmt(f)
    }
}
