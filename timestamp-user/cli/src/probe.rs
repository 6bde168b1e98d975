//! `quicstamp probe`

mod dial;
mod measure;
mod report;

use std::time::Duration;

use anyhow::Result;
use quicstamp_quic::Rate;

use self::report::Report;
use crate::export::Exports;
use crate::trust::Trust;
use crate::{Format, Global, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The server, as `HOST:PORT` or `[IPV6]:PORT`
    #[arg(value_name = "ADDR")]
    server: String,
    /// The name that the certificate must have, if not the host's
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    format: Format,
    /// About how long to measure, from 1 to 600
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
    duration: u64,
    /// The rate that no burst exceeds, from 1 to 100000; a capacity near it or above is unknown
    #[arg(long, value_name = "MBIT/S", default_value_t = 2000, value_parser = clap::value_parser!(u64).range(1..=100_000))]
    max_rate: u64,
    #[command(flatten)]
    exports: Exports,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let files = args.exports.open()?;
    let limits = (Duration::from_secs(args.duration), Rate::from_bps(args.max_rate * 1_000_000));
    let measured = crate::block_on(async {
        let (endpoint, connection) = dial::dial(args).await?;
        let measured = measure::measure(&connection, limits).await;
        connection.close(0_u8.into(), b"done");
        let _ = tokio::time::timeout(Duration::from_millis(200), endpoint.wait_idle()).await;
        measured
    })?;
    let report = Report::new(&measured);
    output::print(global.json, &report, &report)?;
    files.write(
        &format!("The path to {}", args.server),
        &report.to_string(),
        &[measured.recording],
        None,
    )
}
