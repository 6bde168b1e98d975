//! `quicstamp send`

mod flight;
mod report;
mod timeline;
mod transfer;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use quinn::Connection;

use self::report::Both;
pub(crate) use self::report::Report;
use self::transfer::Outcome;
pub(crate) use self::transfer::{Plan, measure};
use crate::client::{self, Purpose};
use crate::dial::Target;
use crate::export::Output;
use crate::partial::{self, Partial};
use crate::progress::{Direction, Lines};
use crate::reverse::{self, Run};
use crate::tuning::{Controller, Tuning};
use crate::{Global, output, signals, units};

const DURATION: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// Have the server send, to measure the way down
    #[arg(long, short = 'R')]
    reverse: bool,
    /// Send both ways at once, and show each way's delay, idle and under load
    #[arg(long, alias = "bidir", conflicts_with = "reverse")]
    bidirectional: bool,
    /// The congestion controller
    #[arg(long, value_enum, default_value_t = Controller::Stamped)]
    controller: Controller,
    /// The queueing delay that `stamped` keeps under, from 1ms to 1s; a bare number is milliseconds
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = units::time("ms", Duration::from_millis(1)..=Duration::from_secs(1)))]
    queueing_target: Duration,
    /// Send for this long, up to 1h; a bare number is seconds [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = units::time("s", Duration::from_millis(100)..=Duration::from_secs(3600)))]
    duration: Option<Duration>,
    /// Send so many bytes, such as 5M, and end when all are acknowledged
    #[arg(long, value_name = "SIZE", conflicts_with = "duration", value_parser = units::size("B", 1..=1_000_000_000_000))]
    bytes: Option<u64>,
    /// Write a self-contained HTML page with rate and queue over time
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    lines: Lines,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let page = args.report.as_deref().map(Output::open).transpose()?;
    let outcomes = crate::block_on(async {
        let tuning = Tuning::Controlled(args.controller, args.queueing_target);
        let purpose = Purpose { tuning, is_reverse: args.reverse || args.bidirectional };
        let (endpoint, connection) = args.target.dial(purpose, global).await?;
        let (up, down) = (args.up(&connection), args.down(&connection));
        let outcomes = match (args.reverse, args.bidirectional) {
            (true, _) => down.await.map(|down| vec![down]),
            (_, true) => both(&connection, up, down).await,
            _ => up.await.map(|up| vec![up]),
        };
        client::close(&endpoint).await;
        outcomes
    })?;
    let is_json = args.lines.is_json(global);
    let title = format!("A transfer with {}", args.target.server);
    let write = |text: String| {
        page.map_or(Ok(()), |page| page.write_page(&title, &text, timeline::plots(&outcomes)))
    };
    match &outcomes[..] {
        [up, down] => {
            let both = Both::new(&up.report, &down.report);
            output::conclude(is_json, &both, write(both.to_string())).and(both.partial.verdict())
        }
        all => {
            let one = &all[0].report;
            output::conclude(is_json, one, write(one.to_string())).and(one.partial.verdict())
        }
    }
}

/// A refusal ends both ways. If the connection is lost, what one way has measured still counts.
async fn both(
    connection: &Connection,
    up: impl Future<Output = Result<Outcome>>,
    down: impl Future<Output = Result<Outcome>>,
) -> Result<Vec<Outcome>> {
    let down = async {
        match down.await {
            Err(error) if connection.close_reason().is_none() && !signals::is_caught() => {
                Err(error)
            }
            down => Ok(down),
        }
    };
    let (mut up, down) = tokio::try_join!(up, down)?;
    if down.is_err() {
        up.report.partial = Partial::of(&down);
    }
    Ok([up].into_iter().chain(down).collect())
}

impl Args {
    fn plan(&self) -> Plan {
        let Self { controller, bytes, .. } = *self;
        let duration = self.duration.or(bytes.is_none().then_some(DURATION));
        Plan { controller, duration, bytes, begins_idle: self.bidirectional }
    }

    async fn up(&self, connection: &Connection) -> Result<Outcome> {
        let on_second = |second, _: &Report| self.lines.show(Direction::Up, second);
        let plan = (self.plan(), client::WINDOW.into());
        measure(connection, plan, partial::cut_short(connection), &on_second).await
    }

    async fn down(&self, connection: &Connection) -> Result<Outcome> {
        let on_second = |second| self.lines.show(Direction::Down, second);
        let (mut outcome, end): (Outcome, _) =
            reverse::ask(connection, Run::Send(self.plan()), on_second).await?;
        outcome.report.direction = Direction::Down;
        outcome.report.partial = Partial::of(&end).or(&outcome.report.partial);
        Ok(outcome)
    }
}
