//! Stands in for a video encoder: 30 frames a second, each as large as the target rate allows.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use quicstamp_quic::{Rate, Timestamps};
use quinn::Connection;
use tokio::time::MissedTickBehavior;

const FRAMES: u32 = 30;

/// The encoder has no use for more.
const BEST: Rate = Rate::from_bps(50_000_000);

/// Calls `report` with the rate once a second.
pub(crate) async fn send(
    connection: &Connection,
    duration: Duration,
    mut report: impl FnMut(Rate),
) -> Result<()> {
    let (end, period) = (Instant::now() + duration, Duration::from_secs(1) / FRAMES);
    let mut rates = connection.target_rates().context("the connection is not the binding's")?;
    let mut rate = rates.next().await.context("the connection has closed")?;
    let mut frames = tokio::time::interval(period);
    frames.set_missed_tick_behavior(MissedTickBehavior::Skip);
    for number in 1.. {
        if frames.tick().await > end.into() {
            break;
        }
        rate = rates.try_next().unwrap_or(rate).min(BEST);
        let frame = vec![0; rate.bytes_in(period) as usize];
        for part in frame.chunks(connection.max_datagram_size().context("no datagrams")?) {
            connection.send_datagram(part.to_vec().into())?;
        }
        if number % FRAMES == 0 {
            report(rate);
        }
    }
    Ok(())
}
