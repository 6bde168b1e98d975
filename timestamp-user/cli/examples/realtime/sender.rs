//! Stands in for a video encoder: 30 frames a second, each as large as the target rate allows.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use quicstamp_quic::Rate;
use quinn::Connection;
use tokio::time::MissedTickBehavior;

const FRAMES: u32 = 30;

/// The encoder has no use for more.
const BEST: Rate = Rate::from_bps(50_000_000);

/// Asks for the `target` rate ahead of each frame. Each datagram begins with its frame's number.
pub(crate) async fn send(
    connection: &Connection,
    duration: Duration,
    mut target: impl FnMut() -> Rate,
) -> Result<()> {
    let (end, period) = (Instant::now() + duration, Duration::from_secs(1) / FRAMES);
    let mut frames = tokio::time::interval(period);
    frames.set_missed_tick_behavior(MissedTickBehavior::Skip);
    for number in 0_u32.. {
        if frames.tick().await >= end.into() {
            break;
        }
        let (frame, header) =
            (vec![0; target().min(BEST).bytes_in(period) as usize], number.to_be_bytes());
        let room = connection.max_datagram_size().context("no datagrams")? - header.len();
        for part in frame.chunks(room) {
            connection.send_datagram([&header, part].concat().into())?;
        }
    }
    Ok(())
}
