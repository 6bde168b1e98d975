//! `quicstamp probe`

mod measure;
mod report;

use std::time::Duration;

use anyhow::Result;
use quicstamp_quic::Rate;

use self::report::Report;
use crate::dial::Target;
use crate::export::Exports;
use crate::{Global, client, output};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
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
        let (endpoint, connection) = args.target.dial(&client::self_paced).await?;
        let measured = measure::measure(&connection, limits).await;
        client::close(&endpoint).await;
        measured
    })?;
    let report = Report::new(&measured);
    let printed = output::print(global.json, &report, &report);
    let title = format!("The path to {}", args.target.server);
    files.write(&title, &report.to_string(), &[measured.recording], None)?;
    printed.and(measured.partial.verdict())
}
