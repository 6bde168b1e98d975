//! How an upload went, as text and as JSON.

use std::fmt;
use std::time::Duration;

use quicstamp_quic::Rate;
use quinn::ConnectionStats;
use serde::Serialize;

use super::Controller;
use super::timeline::Timeline;
use crate::partial::Partial;

/// With a smaller share of the packets stamped, their delays may not be those of the rest.
const TELLING: f64 = 0.5;

#[derive(Serialize)]
pub(super) struct Report {
    controller: Controller,
    /// In a partial result, this is estimated from the packets.
    bytes: u64,
    /// From the end of the handshake to the last ACK.
    seconds: f64,
    goodput_bps: u64,
    /// `null` if no stamp came back.
    queueing_delay_us: Option<Queueing>,
    /// Of the packets sent, those that the delays are of.
    stamped_share: f64,
    packets_sent: u64,
    loss_share: f64,
    pub(super) partial: Partial,
}

#[derive(Serialize)]
struct Queueing {
    p50: f64,
    p95: f64,
    max: f64,
}

impl Report {
    pub(super) fn new(
        controller: Controller,
        (bytes, elapsed): (u64, Duration),
        timeline: &Timeline,
        stats: &ConnectionStats,
        partial: Partial,
    ) -> Self {
        let micros = |percent| Some(timeline.queueing(percent)?.as_micros() as f64);
        let queueing = || Some(Queueing { p50: micros(50)?, p95: micros(95)?, max: micros(100)? });
        Self {
            controller,
            bytes,
            seconds: elapsed.as_secs_f64(),
            goodput_bps: Rate::of(bytes, elapsed).bps(),
            queueing_delay_us: queueing(),
            stamped_share: timeline.samples() as f64 / stats.path.sent_packets.max(1) as f64,
            packets_sent: stats.path.sent_packets,
            loss_share: stats.path.lost_packets as f64 / stats.path.sent_packets.max(1) as f64,
            partial,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { bytes, seconds, packets_sent, .. } = self;
        let goodput = Rate::from_bps(self.goodput_bps);
        writeln!(f, "goodput         {goodput}: {bytes} bytes in {seconds:.2} s")?;
        match &self.queueing_delay_us {
            Some(Queueing { p50, p95, max }) => {
                let [p50, p95, max] = [p50, p95, max].map(|micros| micros / 1e3);
                writeln!(f, "queueing delay  p50 {p50:.1} ms, p95 {p95:.1} ms, max {max:.1} ms")?;
                if self.stamped_share < TELLING {
                    let percent = self.stamped_share * 100.0;
                    writeln!(
                        f,
                        "                of only the {percent:.1}% of packets with a stamp"
                    )?;
                }
            }
            None => writeln!(f, "queueing delay  unknown: no stamp came back")?,
        }
        writeln!(f, "loss            {:.2}% of {packets_sent} packets", self.loss_share * 100.0)?;
        self.partial.fmt(f)
    }
}
