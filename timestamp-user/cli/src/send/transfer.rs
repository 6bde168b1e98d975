//! One way of a transfer, at the end that sends. That may be the client or the server.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, ensure};
use quicstamp_quic::{Feed, Timestamps};
use quinn::Connection;
use serde::{Deserialize, Serialize};

use super::flight::{Flight, LEAST_BYTES};
use super::report::{Loss, Report};
use super::timeline::{Step, Timeline};
use crate::partial::{self, Partial};
use crate::progress::Second;
use crate::tuning::{self, Controller};
use crate::{client, service};

/// More samples than come between two looks at the feed.
const FEED: usize = 1 << 17;

const TICK: Duration = Duration::from_millis(5);

/// The idle path is measured for this long, with a pair of small packets whenever the last has come
/// back. A slow one may take up to six times as long, to get over the search for its MTU.
const IDLE_TIME: Duration = Duration::from_secs(1);
const IDLE_GAP: Duration = Duration::from_millis(40);
const IDLE_PAIRS: u32 = 8;

/// That search and the handshake send no smaller packet, and pairs with their ACKs are far less.
const LARGE_PACKET: u64 = 1200;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(crate) controller: Controller,
    pub(crate) duration: Option<Duration>,
    pub(crate) bytes: Option<u64>,
    /// Whether the delay of the idle path is measured first.
    pub(crate) begins_idle: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Outcome {
    #[serde(flatten)]
    pub(super) report: Report,
    #[serde(default)]
    pub(super) steps: Vec<Step>,
}

/// Sends by `plan`, with at most `window` bytes waiting for an ACK, until that is done or `stop` is.
pub(crate) async fn measure(
    connection: &Connection,
    (plan, window): (Plan, u64),
    stop: impl Future<Output = Error>,
    on_second: &(impl Fn(Second, &Report) + Sync),
) -> Result<Outcome> {
    let mut feed = connection.feed(FEED).context("the connection has no feed")?;
    let acknowledged = tuning::acknowledged(connection).context("the connection counts nothing")?;
    let (mut stop, mut timeline) = (std::pin::pin!(stop), Timeline::new());
    if plan.begins_idle {
        partial::until(&mut stop, idle(connection, &mut feed, &mut timeline)).await?;
    }

    let (start, before) = (Instant::now(), acknowledged.load(Relaxed));
    timeline.start(start);
    let (mut flight, mut ticks) = (Flight::default(), tokio::time::interval(TICK));
    let outcome = {
        let mut upload = std::pin::pin!(partial::until(&mut stop, upload(plan, connection)));
        loop {
            let ended = tokio::select! {
                biased;
                _ = ticks.tick() => None,
                result = &mut upload => Some(result),
            };
            std::iter::from_fn(|| feed.try_next()).for_each(|sample| timeline.add(&sample));
            let now = Instant::now();
            timeline.set_acknowledged(now, acknowledged.load(Relaxed) - before);
            if let Some(second) = timeline.advance(now, connection.rtt()) {
                let loss = Loss::of(connection, &timeline, None);
                on_second(second, &Report::new(plan, None, &timeline, loss, Partial::default()));
            }
            if let Some(outcome) = ended {
                break outcome;
            }
            if let Some(left) = plan.duration.map(|all| all.saturating_sub(now - start)) {
                connection.set_send_window(flight.allowance(connection, left).min(window));
            }
        }
    };
    timeline.finish(Instant::now());
    let delivered = outcome.as_ref().ok().map(|&bytes| (bytes, start.elapsed()));
    let mut received = None;
    if outcome.is_ok() && connection.stats().path.lost_packets > 0 {
        let ask = async { Ok(service::stamped(connection).await) };
        received = partial::until(stop, ask).await.ok().flatten().and_then(|peer| peer.received);
    }
    let loss = Loss::of(connection, &timeline, received);
    let report = Report::new(plan, delivered, &timeline, loss, Partial::of(&outcome));
    Ok(Outcome { report, steps: timeline.into_steps() })
}

async fn idle(connection: &Connection, feed: &mut Feed, timeline: &mut Timeline) -> Result<()> {
    let traffic = || {
        let stats = connection.stats();
        stats.udp_tx.bytes + stats.udp_rx.bytes
    };
    let (start, mut pairs) = (Instant::now(), 0);
    while start.elapsed() < if pairs < IDLE_PAIRS { 6 * IDLE_TIME } else { IDLE_TIME } {
        let before = traffic();
        // Two are acknowledged at once.
        for _ in 0..2 {
            connection.send_datagram(service::ZEROS[..8].into())?;
            tokio::task::yield_now().await;
        }
        let first = tokio::time::timeout(connection.rtt() + IDLE_TIME / 2, feed.next()).await;
        tokio::time::sleep(IDLE_GAP).await;
        let samples =
            first.ok().flatten().into_iter().chain(std::iter::from_fn(|| feed.try_next()));
        samples.for_each(|sample| timeline.add_idle(&sample));
        // The second half is for the peer to finish too, whose load may then come first.
        let counts = pairs >= IDLE_PAIRS / 2 || traffic() - before < LARGE_PACKET;
        pairs = if counts { pairs + 1 } else { 0 };
    }
    Ok(())
}

/// Returns how many bytes were sent, once all are acknowledged.
async fn upload(plan: Plan, connection: &Connection) -> Result<u64> {
    let stream = tokio::time::timeout(client::PATIENCE, connection.open_uni()).await;
    let mut stream = Resetting(stream.context("the peer takes no stream")??);
    let (limit, mut written) = (plan.bytes.unwrap_or(u64::MAX), 0);
    let write = async {
        while written < limit {
            let len = (limit - written).min(service::ZEROS.len() as u64) as usize;
            written +=
                stream.0.write_chunks(&mut [service::ZEROS[..len].into()]).await?.bytes as u64;
        }
        anyhow::Ok(())
    };
    match plan.duration {
        Some(duration) => {
            connection.set_send_window(3 * LEAST_BYTES);
            tokio::time::timeout(duration, write).await.unwrap_or(Ok(()))?;
        }
        None => write.await?,
    }
    stream.0.finish()?;
    ensure!(stream.0.stopped().await?.is_none(), "the peer has stopped the stream");
    Ok(written)
}

/// quinn would go on to send all that a dropped stream holds.
struct Resetting(quinn::SendStream);

impl Drop for Resetting {
    fn drop(&mut self) {
        let _ = self.0.reset(0_u8.into());
    }
}
