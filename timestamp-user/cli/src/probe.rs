//! `quicstamp probe`

mod measure;
mod measured;
mod report;

use std::time::Duration;

use anyhow::Result;
use quicstamp_quic::Rate;

pub(crate) use self::measure::{Plan, measure};
use self::measured::Measured;
use self::report::Report;
use crate::client::{self, Purpose};
use crate::dial::Target;
use crate::export::Exports;
use crate::partial::{self, Partial};
use crate::progress::{Direction, Lines};
use crate::reverse::{self, Run};
use crate::tuning::Tuning;
use crate::{Global, output, units};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// Have the server send, to measure the way down
    #[arg(long, short = 'R')]
    reverse: bool,
    /// About how long to measure, from 1s to 10min; a bare number is seconds
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = units::time("s", Duration::from_secs(1)..=Duration::from_secs(600)))]
    duration: Duration,
    /// The rate that no burst exceeds; a capacity near it or above is unknown; a bare number is Mbit/s
    #[arg(long, value_name = "RATE", default_value = "2Gbit", value_parser = units::rate("Mbit", measure::RATES))]
    max_rate: Rate,
    #[command(flatten)]
    exports: Exports,
    #[command(flatten)]
    lines: Lines,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let files = args.exports.open()?;
    let plan = Plan { duration: args.duration, max_bps: args.max_rate.bps() };
    let direction = if args.reverse { Direction::Down } else { Direction::Up };
    let on_second = |second| args.lines.show(direction, second);
    let (measured, address) = crate::block_on(async {
        let purpose = Purpose { tuning: Tuning::SelfPaced, is_reverse: args.reverse };
        let (endpoint, connection) = args.target.dial(purpose, global).await?;
        let measured = if args.reverse {
            log::info!("measuring from the server");
            let answer = reverse::ask::<Measured>(&connection, Run::Probe(plan), on_second).await;
            answer.map(|(measured, end)| Measured {
                partial: Partial::of(&end).or(&measured.partial),
                ..measured
            })
        } else {
            measure(&connection, plan, partial::cut_short(&connection), true, &on_second).await
        };
        client::close(&endpoint).await;
        Ok((measured?, connection.remote_address()))
    })?;
    let report = Report::new(&measured, direction, address);
    let way = if args.reverse { "from" } else { "to" };
    let title = format!("The path {way} {}", args.target.server);
    let written = files.write(&title, &report.to_string(), &[measured.recording], None);
    output::conclude(args.lines.is_json(global), &report, written).and(measured.partial.verdict())
}
