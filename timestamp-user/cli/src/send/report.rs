//! How a transfer went, as text and as JSON.

use std::fmt;
use std::time::Duration;

use quicstamp_quic::{Rate, Timestamps};
use quinn::Connection;
use serde::{Deserialize, Serialize};

use super::Plan;
use super::timeline::Timeline;
use crate::partial::Partial;
use crate::progress::{Direction, FEW_SAMPLES};
use crate::tuning::Controller;

/// With a smaller share of the packets stamped, their delays may not be those of the rest.
const TELLING: f64 = 0.5;

/// A shorter time without an ACK is not worth a line.
const GAP_SECONDS: f64 = 1.0;

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub(super) direction: Direction,
    controller: Controller,
    /// In a partial result, this is estimated from the packets.
    bytes: u64,
    /// From the first byte to the last ACK.
    seconds: f64,
    goodput_bps: u64,
    /// `null` if no stamp came back.
    queueing_delay_us: Option<Queueing>,
    /// Only where the idle path was measured first.
    #[serde(skip_serializing_if = "Option::is_none")]
    one_way_delay_us: Option<OneWay>,
    /// The packets that the delays are of, and their share of those sent.
    samples: u64,
    stamped_share: f64,
    packets_sent: u64,
    loss_share: f64,
    /// The longest time in which nothing was acknowledged.
    longest_gap_seconds: f64,
    #[serde(flatten)]
    pub(super) partial: Partial,
}

#[derive(Serialize, Deserialize)]
struct Queueing {
    p50: f64,
    p95: f64,
    max: f64,
}

/// The least while idle, and the median under load.
#[derive(Serialize, Deserialize)]
struct OneWay {
    idle: f64,
    loaded: f64,
}

pub(super) struct Loss {
    sent: u64,
    lost: u64,
    /// Of the packets that have asked for an ACK.
    stamped_share: f64,
}

impl Loss {
    /// quinn also calls a packet lost that is only late. One that has a stamp, or that the peer has
    /// counted among those `received`, was not.
    pub(super) fn of(connection: &Connection, timeline: &Timeline, received: Option<u64>) -> Self {
        let (path, stats) = (connection.stats().path, connection.timestamp_stats());
        let stamped = timeline.queueing.count() + timeline.idle.count();
        let arrived = received.unwrap_or(0).max(stamped);
        let stamped_share =
            stamped as f64 / stats.map_or(0, |stats| stats.packets_sent).max(1) as f64;
        let missing = stats.map_or(u64::MAX, |stats| stats.packets_sent.saturating_sub(arrived));
        Self { sent: path.sent_packets, lost: path.lost_packets.min(missing), stamped_share }
    }
}

impl Report {
    /// Without what was `delivered` for certain, it goes by what was acknowledged.
    pub(super) fn new(
        plan: Plan,
        delivered: Option<(u64, Duration)>,
        timeline: &Timeline,
        Loss { sent, lost, stamped_share }: Loss,
        partial: Partial,
    ) -> Self {
        let (bytes, elapsed) = delivered.unwrap_or(timeline.acknowledged);
        let within = |percent| timeline.queueing.within(percent);
        let queueing = || Some(Queueing { p50: within(50)?, p95: within(95)?, max: within(100)? });
        let one_way = timeline.idle.within(0).zip(timeline.loaded.within(50));
        let samples = timeline.queueing.count();
        Self {
            direction: Direction::Up,
            controller: plan.controller,
            bytes,
            seconds: elapsed.as_secs_f64(),
            goodput_bps: Rate::of(bytes, elapsed).bps(),
            queueing_delay_us: queueing(),
            one_way_delay_us: one_way.map(|(idle, loaded)| OneWay { idle, loaded }),
            samples,
            stamped_share,
            packets_sent: sent,
            loss_share: lost as f64 / sent.max(1) as f64,
            longest_gap_seconds: timeline.longest_gap.as_secs_f64(),
            partial,
        }
    }

    fn figures(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { bytes, seconds, packets_sent, samples, .. } = *self;
        let goodput = Rate::from_bps(self.goodput_bps);
        writeln!(f, "goodput         {goodput}: {bytes} bytes in {seconds:.2} s")?;
        if let Some(OneWay { idle, loaded }) = self.one_way_delay_us {
            let [idle, loaded] = [idle, loaded].map(|micros| micros / 1e3);
            writeln!(f, "one-way delay   {idle:.1} ms idle, {loaded:.1} ms under load")?;
        }
        match &self.queueing_delay_us {
            Some(Queueing { p50, p95, max }) => {
                let [p50, p95, max] = [p50, p95, max].map(|micros| micros / 1e3);
                writeln!(f, "queueing delay  p50 {p50:.1} ms, p95 {p95:.1} ms, max {max:.1} ms")?;
                if self.stamped_share < TELLING || samples < FEW_SAMPLES {
                    let percent = self.stamped_share * 100.0;
                    writeln!(
                        f,
                        "{:16}from only {samples} stamps, for {percent:.1}% of the packets",
                        ""
                    )?;
                }
            }
            None => writeln!(f, "queueing delay  unknown: no stamp came back")?,
        }
        writeln!(f, "loss            {:.2}% of {packets_sent} packets", self.loss_share * 100.0)?;
        if self.longest_gap_seconds >= GAP_SECONDS {
            writeln!(f, "longest gap     {:.1} s without an ACK", self.longest_gap_seconds)?;
        }
        let controller = format!("{:?}", self.controller).to_lowercase();
        let sender = if self.direction == Direction::Down { ", at the server" } else { "" };
        writeln!(f, "controller      {controller}{sender}")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.figures(f)?;
        self.partial.fmt(f)
    }
}

/// Of `--bidirectional`.
#[derive(Serialize)]
pub(super) struct Both<'a> {
    up: &'a Report,
    down: &'a Report,
    #[serde(flatten)]
    pub(super) partial: Partial,
}

impl<'a> Both<'a> {
    pub(super) fn new(up: &'a Report, down: &'a Report) -> Self {
        Self { up, down, partial: up.partial.or(&down.partial) }
    }
}

impl fmt::Display for Both<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "up, to the server")?;
        self.up.figures(f)?;
        writeln!(f, "\ndown, from the server")?;
        self.down.figures(f)?;
        self.partial.fmt(f)
    }
}
