//! `quicstamp send`

mod flight;
mod report;
mod timeline;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use quicstamp_quic::Timestamps;
use quicstamp_quic::quinn::Binding;
use quinn::congestion::{BbrConfig, CubicConfig};
use quinn::{Connection, TransportConfig};
use serde::Serialize;

use self::flight::Flight;
use self::report::Report;
use self::timeline::Timeline;
use crate::dial::Target;
use crate::export::Output;
use crate::partial::{self, Partial};
use crate::{Global, client, output, service};

/// More samples than come between two looks at the feed.
const FEED: usize = 1 << 17;

const TICK: Duration = Duration::from_millis(5);

/// Data waits to be acknowledged up to this, so that the controller is the limit.
const SEND_WINDOW: u64 = 64 << 20;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("amount").required(true))]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// The congestion controller
    #[arg(long, value_enum, default_value_t = Controller::Stamped)]
    controller: Controller,
    /// The queueing delay that `stamped` keeps under, from 1 to 1000
    #[arg(long, value_name = "MS", default_value_t = 20, value_parser = value_parser!(u64).range(1..=1000))]
    queueing_target: u64,
    /// Send for this long, from 1 to 3600
    #[arg(long, value_name = "SECONDS", group = "amount", value_parser = value_parser!(u64).range(1..=3600))]
    duration: Option<u64>,
    /// Send so many bytes, up to 10^12, and end when all are acknowledged
    #[arg(long, value_name = "N", group = "amount", value_parser = value_parser!(u64).range(1..=1_000_000_000_000))]
    bytes: Option<u64>,
    /// Write a self-contained HTML page with rate and queue over time
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Controller {
    /// The library's low-latency controller
    Stamped,
    /// quinn's CUBIC
    Cubic,
    /// quinn's BBR
    Bbr,
}

impl Args {
    fn tune(&self, binding: &Binding, transport: &mut TransportConfig) {
        transport.send_window(SEND_WINDOW).congestion_controller_factory(match self.controller {
            Controller::Stamped => {
                binding.low_latency_with(Duration::from_millis(self.queueing_target))
            }
            Controller::Cubic => Arc::new(CubicConfig::default()),
            Controller::Bbr => Arc::new(BbrConfig::default()),
        });
    }
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let page = args.report.as_deref().map(Output::open).transpose()?;
    let (report, timeline) = crate::block_on(async {
        let tune = |binding: &_, transport: &mut _| args.tune(binding, transport);
        let (endpoint, connection) = args.target.dial(&tune).await?;
        let outcome = measure(args, &connection).await;
        client::close(&endpoint).await;
        outcome
    })?;
    let printed = output::print(global.json, &report, &report);
    if let Some(page) = page {
        let title = format!("An upload to {}", args.target.server);
        page.write_page(&title, &report.to_string(), timeline.plots())?;
    }
    printed.and(report.partial.verdict())
}

async fn measure(args: &Args, connection: &Connection) -> Result<(Report, Timeline)> {
    let mut feed = connection.feed(FEED).context("the connection has no feed")?;
    let start = Instant::now();
    let mut timeline = Timeline::new(start);
    let mut upload = std::pin::pin!(partial::while_connected(connection, upload(args, connection)));
    let mut flight = Flight::default();
    let mut ticks = tokio::time::interval(TICK);
    let outcome = loop {
        let ended = tokio::select! {
            biased;
            _ = ticks.tick() => None,
            result = &mut upload => Some(result),
        };
        std::iter::from_fn(|| feed.try_next()).for_each(|sample| timeline.add(&sample));
        timeline.set_lost(connection.stats().path.lost_bytes);
        timeline.advance(Instant::now());
        match ended {
            Some(outcome) => break outcome,
            // What has been written must still be sent when the time is up.
            None if args.duration.is_some() => {
                connection.set_send_window((3 * flight.update(connection)).min(SEND_WINDOW));
            }
            None => {}
        }
    };
    let (stats, partial) = (connection.stats(), Partial::of(&outcome));
    let delivered = outcome.map_or(timeline.delivered(&stats), |bytes| (bytes, start.elapsed()));
    timeline.finish(Instant::now());
    Ok((Report::new(args.controller, delivered, &timeline, &stats, partial), timeline))
}

/// Returns how many bytes were sent, once all are acknowledged.
async fn upload(args: &Args, connection: &Connection) -> Result<u64> {
    let stream = tokio::time::timeout(client::PATIENCE, connection.open_uni()).await;
    let mut stream = stream.context("the server takes no stream")??;
    let (limit, mut written) = (args.bytes.unwrap_or(u64::MAX), 0);
    let write = async {
        while written < limit {
            let len = (limit - written).min(service::ZEROS.len() as u64) as usize;
            written += stream.write_chunks(&mut [service::ZEROS[..len].into()]).await?.bytes as u64;
        }
        anyhow::Ok(())
    };
    match args.duration.map(Duration::from_secs) {
        Some(duration) => {
            connection.set_send_window(service::ZEROS.len() as u64);
            tokio::time::timeout(duration, write).await.unwrap_or(Ok(()))?;
        }
        None => write.await?,
    }
    stream.finish()?;
    ensure!(stream.stopped().await?.is_none(), "the server has stopped the stream");
    Ok(written)
}
