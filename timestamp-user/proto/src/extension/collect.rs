//! Joins the times in the peer's ACKs with the packets that were sent.

use std::time::{Duration, Instant};

use super::scale::{Reading, Scale};
use crate::ack::Ack;
use crate::departures::Departure;
use crate::frame::Timestamp;
use crate::path::Path;
use crate::plausibility::Plausibility;
use crate::{Exponent, Sample};

/// One for all paths, since the peer has one clock and one basis.
#[derive(Debug, Default)]
pub(super) struct Collector {
    plausibility: Plausibility,
    scale: Scale,
    samples: Vec<Sample>,
}

/// An ACK from the peer, with its units known.
pub(super) struct Report<'a> {
    pub(super) ack: &'a Ack<'a>,
    pub(super) ack_delay: Duration,
    pub(super) exponent: Exponent,
    pub(super) arrived: Instant,
}

impl Collector {
    #[inline]
    pub(super) fn take(&mut self) -> Vec<Sample> {
        std::mem::take(&mut self.samples)
    }

    pub(super) fn add_ranges(
        &mut self,
        path: &mut Path,
        report: &Report<'_>,
        newest_first: impl Iterator<Item = Timestamp> + Clone,
    ) {
        // ACK Delay counts from the largest packet. Without that, only the newest stamp is known to
        // precede the ACK.
        let largest = newest_first.clone().find(|found| found.packet_number == report.ack.largest);
        let newest = || newest_first.clone().next().map_or(Duration::ZERO, |newest| newest.time);
        let ack_sent = largest.map_or_else(newest, |largest| largest.time + report.ack_delay);
        let start = self.samples.len();
        self.samples.reserve(report.ack.timestamps.map_or(0, |section| section.count() as usize));
        for (ticks, Timestamp { packet_number, time }) in (1..).zip(newest_first) {
            if let Some(departure) = path.departures.take(packet_number) {
                let sample = report.sample(packet_number, departure, time, ack_sent);
                // A peer may truncate each delta, and so drift by a tick with each.
                self.offer(path, (ticks, report.exponent.tick()), sample, time);
            }
        }
        self.samples[start..].reverse();
    }

    /// Samples as RFC 9002 does for the RTT: only if the largest packet is newly acknowledged, and
    /// so is one that elicited the ACK.
    pub(super) fn add_time_stamp(&mut self, path: &mut Path, report: &Report<'_>, ticks: u64) {
        let (mut largest, mut elicited) = (None, false);
        path.departures.acknowledge(report.ack, |number, departure| {
            elicited |= departure.elicits_ack;
            largest = (number == report.ack.largest).then_some(departure);
        });
        let Some(departure) = largest.filter(|_| elicited) else {
            return;
        };
        let reading = Reading { ticks, earliest: departure.time, latest: report.arrived };
        let exponent = match report.ack.time_stamp {
            Some(_) => Some(report.exponent),
            None => self.scale.exponent(report.exponent, reading),
        };
        // A packet that came before the connection has no time since its beginning.
        if let Some(time) = exponent.and_then(|exponent| exponent.time(ticks))
            && let Some(received) = time.checked_sub(report.ack_delay)
        {
            let sample = report.sample(report.ack.largest, departure, received, time);
            self.offer(path, (1, report.exponent.tick()), sample, time);
        }
    }

    /// `last` is the latest time that the peer claims between the packet and its ACK.
    #[inline]
    fn offer(&mut self, path: &mut Path, error: (u32, Duration), sample: Sample, last: Duration) {
        if self.plausibility.admit(sample.sent, sample.received..=last, error, sample.acked) {
            self.samples.push(sample);
        } else {
            path.stats.implausible += 1;
        }
    }
}

impl Report<'_> {
    #[inline]
    fn sample(
        &self,
        number: u64,
        packet: Departure,
        received: Duration,
        ack_sent: Duration,
    ) -> Sample {
        Sample {
            path: self.ack.path.unwrap_or(0),
            held: ack_sent.saturating_sub(received),
            ..Sample::new(number, packet.size, packet.time, received, self.arrived)
        }
    }
}
