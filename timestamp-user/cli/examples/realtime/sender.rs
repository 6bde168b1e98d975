//! Feeds a connection's samples to `goog_cc`, a port of WebRTC's controller, and sends at its rate.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use goog_cc::network_control::{NetworkControllerConfig, NetworkControllerInterface};
use goog_cc::transport::{
    PacedPacketInfo, PacketResult, ProcessInterval, SentPacket, TargetRateConstraints,
    TransportPacketsFeedback,
};
use goog_cc::units::{DataRate, DataSize, Timestamp};
use goog_cc::{GoogCcConfig, GoogCcNetworkController};
use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::quinn::SelfPaced;
use quicstamp_quic::{Rate, Sample, Timestamps};
use quinn::{Connection, TransportConfig};

/// The least rate, the first and the highest, in kbit/s. An encoder has such limits too.
const RATES: [i64; 3] = [100, 10_000, 50_000];

const FEEDBACK_INTERVAL: Duration = Duration::from_millis(25);

/// By itself GCC raises its rate by 8% a second. So, as WebRTC does while its encoder has little
/// to send, a short burst at twice the rate shows it what the path would take.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_LEN: Duration = Duration::from_millis(15);
const PROBE_PACKETS: u32 = 6;

/// A sender that was held up makes up for no more than this.
const MAX_BURST: Duration = Duration::from_millis(5);

/// Stands for media. It is below any `safe_datagram_size()`.
static PAYLOAD: [u8; 900] = [0; _];
const PACKET_SIZE: u64 = 930;

pub(crate) fn transport() -> TransportConfig {
    let mut transport = TransportConfig::default();
    transport
        .congestion_controller_factory(Arc::new(SelfPaced::default()))
        .enable_segmentation_offload(false);
    transport.datagram_send_buffer_size(64 * PAYLOAD.len());
    transport
}

/// Tells `report` the rate and the queueing delay each second.
pub(crate) async fn send(
    connection: &Connection,
    duration: Duration,
    mut report: impl FnMut(Rate, Duration),
) -> Result<()> {
    ensure!(connection.ack_format().is_some(), "the server sends no receive timestamps");
    let mut feed = connection.feed(1 << 16).context("the connection is not the binding's")?;
    let (mut controller, mut delay) = (Controller::new(), DelayEstimator::default());
    let start = Instant::now();
    let (mut next_packet, mut next_feedback, mut next_report) = (start, start, start);
    let (mut lost, mut displaced) = (0, 0);

    while start.elapsed() < duration {
        tokio::time::sleep_until(next_packet.min(next_feedback).into()).await;
        let now = Instant::now();
        next_packet = next_packet.max(now - MAX_BURST);
        while next_packet <= now {
            // If the bottleneck is on this host, the socket fills, and quinn drops its oldest datagram.
            displaced += u64::from(connection.datagram_send_buffer_space() < PAYLOAD.len());
            connection.send_datagram(Bytes::from_static(&PAYLOAD))?;
            next_packet += controller.on_sent(now);
        }
        if now >= next_feedback {
            next_feedback = now + FEEDBACK_INTERVAL;
            let samples: Vec<_> = std::iter::from_fn(|| feed.try_next()).collect();
            let lost_before =
                std::mem::replace(&mut lost, connection.stats().path.lost_packets + displaced);
            controller.on_feedback(now, &samples, lost - lost_before);
            let queueing = samples.iter().map(|sample| delay.update(sample).queueing).max();
            if let Some(queueing) = queueing.filter(|_| now >= next_report) {
                next_report = now + Duration::from_secs(1);
                report(controller.rate, queueing);
            }
        }
    }
    Ok(())
}

struct Controller {
    gcc: GoogCcNetworkController,
    start: Instant,
    rate: Rate,
    /// `goog_cc` tells its packets apart by a number.
    numbered: i64,
    /// The last burst: from when to when, and how its packets are marked.
    probe: (Range<Instant>, PacedPacketInfo),
}

impl Controller {
    fn new() -> Self {
        let [min_data_rate, starting_rate, max_data_rate] =
            RATES.map(|rate| Some(DataRate::from_kilobits_per_sec(rate)));
        let at_time = timestamp(Duration::ZERO);
        let constraints =
            TargetRateConstraints { at_time, min_data_rate, max_data_rate, starting_rate };
        let config = NetworkControllerConfig { constraints, ..Default::default() };
        let gcc = GoogCcNetworkController::new(config, GoogCcConfig { feedback_only: true });
        let start = Instant::now();
        Self {
            gcc,
            start,
            probe: (start..start, PacedPacketInfo::default()),
            numbered: 0,
            rate: Rate::from_bps(RATES[1] as u64 * 1000),
        }
    }

    fn packet(&mut self, sent: Instant, size: u64) -> SentPacket {
        self.numbered += 1;
        let (send_time, size) = (timestamp(sent - self.start), DataSize::from_bytes(size as i64));
        let pacing_info =
            if self.probe.0.contains(&sent) { self.probe.1 } else { Default::default() };
        SentPacket {
            send_time,
            size,
            pacing_info,
            sequence_number: self.numbered,
            ..Default::default()
        }
    }

    /// Returns the gap to the next packet.
    fn on_sent(&mut self, now: Instant) -> Duration {
        let gap = self.rate.time_for(PACKET_SIZE);
        if now > self.probe.0.end + PROBE_INTERVAL {
            let len = PROBE_LEN.max(gap / 2 * PROBE_PACKETS);
            let (id, bytes) = (self.probe.1.probe_cluster_id + 1, 2 * self.rate.bytes_in(len));
            self.probe =
                (now..now + len, PacedPacketInfo::new(id, PROBE_PACKETS.into(), bytes as i64));
        }
        let packet = self.packet(now, PACKET_SIZE);
        self.gcc.on_sent_packet(packet);
        if self.probe.0.contains(&now) { gap / 2 } else { gap }
    }

    fn on_feedback(&mut self, now: Instant, samples: &[Sample], lost: u64) {
        let at_time = timestamp(now - self.start);
        let mut updates =
            vec![self.gcc.on_process_interval(ProcessInterval { at_time, ..Default::default() })];
        if let Some(first) = samples.first() {
            let mut packet_feedbacks = Vec::new();
            for sample in samples {
                let sent_packet = self.packet(sample.sent, sample.size as u64);
                let receive_time = timestamp(sample.received);
                packet_feedbacks.push(PacketResult {
                    sent_packet,
                    receive_time,
                    ..Default::default()
                });
            }
            // A missing sample may only have had no stamp, so losses come from quinn's count.
            for _ in 0..lost {
                let sent_packet = self.packet(first.sent, PACKET_SIZE);
                packet_feedbacks.push(PacketResult { sent_packet, ..Default::default() });
            }
            let feedback = TransportPacketsFeedback {
                feedback_time: at_time,
                packet_feedbacks,
                ..Default::default()
            };
            updates.push(self.gcc.on_transport_packets_feedback(feedback));
        }
        if let Some(target) = updates.iter().rev().find_map(|update| update.target_rate.as_ref()) {
            self.rate = Rate::from_bps(target.target_rate.bps() as u64);
        }
    }
}

fn timestamp(time: Duration) -> Timestamp {
    Timestamp::from_micros(time.as_micros() as i64 + 1_000_000)
}
