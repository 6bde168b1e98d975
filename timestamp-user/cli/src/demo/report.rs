//! Compares the gaps that the client decoded with those at which it really sent.

use std::fmt;
use std::time::Instant;

use anyhow::{Result, ensure};
use quicstamp_daemon::Mode;
use quicstamp_quic::Sample;
use serde::Serialize;

use super::sender::{GAP, Trace};
use super::server::{Counts, Source};
use crate::export::Plot;
use crate::output::table;
use crate::partial::Partial;

#[derive(Serialize)]
pub(super) struct Report {
    scenario: &'static str,
    mode: Mode,
    sources: Vec<Row>,
    #[serde(flatten)]
    partial: Partial,
}

#[derive(Serialize)]
pub(super) struct Row {
    source: Source,
    packets: u64,
    /// The share of the packets that reached the server in a merged buffer.
    merged_share: f64,
    /// The share of the packets whose timestamp the client decoded.
    stamped_share: f64,
    gap_error_us: Percentiles,
    #[serde(skip)]
    errors: Vec<f64>,
}

#[derive(Serialize)]
struct Percentiles {
    p50: f64,
    p99: f64,
    max: f64,
}

impl Row {
    pub(super) fn new(source: Source, mode: Mode, trace: &Trace, counts: Counts) -> Result<Self> {
        let pairs = trace.recording.samples.array_windows().zip(trace.departures.array_windows());
        let error = |([first, second], [first_sent, second_sent]): (
            &[Sample; 2],
            &[Option<Instant>; 2],
        )| {
            let reported = second.received.as_secs_f64() - first.received.as_secs_f64();
            let error = (reported - ((*second_sent)? - (*first_sent)?).as_secs_f64()).abs() * 1e6;
            (first.packet_number + 1 == second.packet_number).then_some(error)
        };
        let mut errors: Vec<_> = pairs.filter_map(error).collect();
        ensure!(!errors.is_empty(), "no timestamps came back for {}", source.description(mode));
        errors.sort_by(f64::total_cmp);
        let percentile = |percent: usize| errors[(errors.len() - 1) * percent / 100];
        Ok(Self {
            source,
            packets: trace.packets_sent,
            merged_share: counts.merged as f64 / counts.datagrams as f64,
            stamped_share: trace.recording.samples.len() as f64 / trace.packets_sent as f64,
            gap_error_us: Percentiles {
                p50: percentile(50),
                p99: percentile(99),
                max: percentile(100),
            },
            errors,
        })
    }
}

impl Report {
    pub(super) fn new(busy: bool, mode: Mode, sources: Vec<Row>, partial: Partial) -> Self {
        Self { scenario: if busy { "busy" } else { "gro" }, mode, sources, partial }
    }

    pub(super) fn plot(&self) -> Plot {
        let series =
            self.sources.iter().map(|row| (row.source.description(self.mode), row.errors.clone()));
        Plot::distribution(
            "Error in the gap between two packets, as the peer decodes it",
            "gap error (µs)",
            series,
        )
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let receiver = match self.scenario {
            "busy" => "whose application is busy 1 ms in 2",
            _ => "whose GRO merges them",
        };
        writeln!(f, "\nQUIC packets {GAP:?} apart, to a server {receiver}.")?;
        writeln!(f, "Gaps that the client decoded from the ACKs, against the true send times:\n")?;
        let rows = self.sources.iter().map(|row| {
            [
                row.source.description(self.mode).to_owned(),
                row.packets.to_string(),
                format!("{:.1}%", row.merged_share * 100.0),
                format!("{:.2}%", row.stamped_share * 100.0),
                format!("{:.1} µs", row.gap_error_us.p50),
                format!("{:.1} µs", row.gap_error_us.p99),
            ]
        });
        f.write_str(&table(
            ["THE SERVER REPORTS", "PACKETS", "MERGED", "STAMPED", "GAP ERROR p50", "p99"],
            rows,
        ))?;
        if self.sources.iter().any(|row| row.source == Source::Unmerged) {
            writeln!(
                f,
                "\nWithout the daemon, the library turns GRO off and reports as in the last row."
            )?;
        }
        self.partial.fmt(f)
    }
}
