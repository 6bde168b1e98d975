//! What the probe has found, as text and as JSON.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_quic::estimate::{self, Summary, Unknown};
use serde::Serialize;

use super::measured::{Measured, NoRate};
use crate::partial::Partial;
use crate::progress::Direction;
use crate::service::{Daemon, Stamped};

/// With fewer of the packets accounted for, more stamps would change the result.
const WELL_STAMPED: f64 = 0.9;

/// What is unknown is `null`.
#[derive(Serialize)]
pub(super) struct Report {
    direction: Direction,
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
    /// The source of most of the receiver's stamps.
    source: Option<&'static str>,
    warnings: Vec<String>,
    #[serde(flatten)]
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
    pub(super) fn new(measured: &Measured, direction: Direction, dialled: SocketAddr) -> Self {
        let Measured { recording, bursts, partial, .. } = measured;
        let rates @ [capacity, available] =
            [bursts.capacity(recording), bursts.available(recording)];
        let sent = recording.packets.iter().filter(|packet| packet.sent && packet.elicits_ack);
        // Where a run is cut short, nothing is known of the packets behind the last sample.
        let last = recording.samples.last().map(|sample| sample.packet_number);
        let judged = sent
            .clone()
            .filter(|packet| !partial.is_partial() || Some(packet.packet_number) <= last);
        let (sent, judged, stamped) =
            (sent.count() as u64, judged.count() as u64, recording.samples.len() as u64);
        let lost = measured.lost_packets.min(judged.saturating_sub(stamped));
        let steady = Summary::of(recording.sent_in(&bursts.trickle));
        let mut report = Self {
            direction,
            queueing_delay_us: steady.map(|steady| steady.queueing.into()),
            jitter_us: steady.map(|steady| steady.jitter.into()),
            rtt_us: steady.map(|steady| steady.rtt.into()),
            packets_sent: sent,
            bytes_sent: measured.bytes_sent,
            loss_share: lost as f64 / judged.max(1) as f64,
            reordered_share: Summary::of(&recording.samples).map(|all| all.reordered_share),
            stamped_share: (stamped as f64 / (judged - lost).max(1) as f64).min(1.0),
            capacity_bps: capacity.ok().map(Rate::bps),
            available_bps: available.ok().map(Rate::bps),
            source: measured.receiver.and_then(main_source),
            warnings: Vec::new(),
            partial: partial.clone(),
        };
        report.warnings = report.warnings(measured, rates, dialled);
        report
    }

    fn warnings(
        &self,
        measured: &Measured,
        rates: [Result<Rate, NoRate>; 2],
        dialled: SocketAddr,
    ) -> Vec<String> {
        let who = if self.direction == Direction::Up { "The server" } else { "This host" };
        let (format, disagree) =
            (measured.recording.format, rates[0] == Err(NoRate::Unknown(Unknown::Inconsistent)));
        let source = match self.source {
            _ if !format.stamps_each_packet() => Some(format!(
                "The {format} format has one time for each ACK, read in user space. Bandwidth needs a stamp for each packet."
            )),
            Some("hardware") => None,
            Some("xdp") => disagree.then(|| {
                format!(
                    "{who} stamps with kernel time, which includes its NIC's interrupt coalescing."
                )
            }),
            Some("socket") => {
                let would_help = disagree || self.stamped_share + self.loss_share < WELL_STAMPED;
                why_socket(measured.receiver.unwrap_or_default(), dialled, would_help)
                    .map(|why| format!("{who} has only socket timestamps. {why}"))
            }
            Some(_) => {
                Some(format!("{who} stamps in user space, so the figures include its scheduling."))
            }
            None if self.partial.is_partial() => None,
            None => Some(format!("{who} does not say where its stamps come from.")),
        };
        let unknown = match rates.map(|rate| rate.map_err(|why| self.explain(why))) {
            [Err(why), _] => Some(format!("Capacity and available bandwidth are unknown: {why}.")),
            [_, Err(why)] => Some(format!("Available bandwidth is unknown: {why}.")),
            _ => None,
        };
        let lies = (measured.implausible > 0).then(|| {
            format!("{} timestamps could not be true, and were left out.", measured.implausible)
        });
        [source, unknown, lies].into_iter().flatten().collect()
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

/// A missing daemon is worth a word only where it `would_help`. One that is there but of no use always is.
fn why_socket(
    Stamped { daemon, port, .. }: Stamped,
    dialled: SocketAddr,
    would_help: bool,
) -> Option<String> {
    Some(match (daemon, port) {
        _ if dialled.ip().to_canonical().is_loopback() => return None,
        (Some(Daemon::Absent) | None, _) if !would_help => return None,
        (_, Some(port)) if port != dialled.port() => format!(
            "Port {} is redirected to its port {port}, and the daemon stamps only what arrives for a socket's own port. If that happens on its host, have it listen on {0}.",
            dialled.port()
        ),
        (Some(Daemon::Absent), _) => "Run `quicstamp daemon` there, for a stamp on each packet, and for the NIC's own time if it has a clock.".into(),
        (Some(Daemon::Refused), _) => "Its daemon gives it no rings. Its log says why.".into(),
        (Some(Daemon::Registered), _) => "Its daemon runs, but does not see these packets: they come by another interface, through a tunnel or through NAT. `quicstamp status` there lists its interfaces.".into(),
        (None, _) => "`quicstamp status` there tells whether a daemon runs.".into(),
    })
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
        if self.direction == Direction::Down {
            writeln!(f, "{:18}down, from the server", "direction")?;
        }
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
