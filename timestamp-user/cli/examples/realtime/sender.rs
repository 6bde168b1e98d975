//! Feeds a connection's samples to `goog_cc`, a port of WebRTC's controller, and sends at its rate.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use goog_cc::network_control::{NetworkControllerConfig, NetworkControllerInterface};
use goog_cc::transport::{
    PacketResult, ProcessInterval, SentPacket, TargetRateConstraints, TransportPacketsFeedback,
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
    let (mut next_packet, mut next_feedback, mut next_report, mut lost) = (start, start, start, 0);

    while start.elapsed() < duration {
        tokio::time::sleep_until(next_packet.min(next_feedback).into()).await;
        let now = Instant::now();
        next_packet = next_packet.max(now - MAX_BURST);
        while next_packet <= now {
            connection.send_datagram(Bytes::from_static(&PAYLOAD))?;
            controller.on_sent(now);
            next_packet += controller.rate.time_for(PACKET_SIZE);
        }
        if now >= next_feedback {
            next_feedback = now + FEEDBACK_INTERVAL;
            let samples: Vec<_> = std::iter::from_fn(|| feed.try_next()).collect();
            let lost_before = std::mem::replace(&mut lost, connection.stats().path.lost_packets);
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
        Self { gcc, start: Instant::now(), rate: Rate::from_bps(RATES[1] as u64 * 1000) }
    }

    fn packet(&self, sent: Instant, size: u64) -> SentPacket {
        let (send_time, size) = (timestamp(sent - self.start), DataSize::from_bytes(size as i64));
        SentPacket { send_time, size, ..Default::default() }
    }

    fn on_sent(&mut self, now: Instant) {
        self.gcc.on_sent_packet(self.packet(now, PACKET_SIZE));
    }

    fn on_feedback(&mut self, now: Instant, samples: &[Sample], lost: u64) {
        let at_time = timestamp(now - self.start);
        let mut updates =
            vec![self.gcc.on_process_interval(ProcessInterval { at_time, ..Default::default() })];
        if let Some(first) = samples.first() {
            let arrived = samples.iter().map(|sample| PacketResult {
                sent_packet: self.packet(sample.sent, sample.size as u64),
                receive_time: timestamp(sample.received),
                ..Default::default()
            });
            // A missing sample may only have had no stamp, so losses come from quinn's count.
            let missing = PacketResult {
                sent_packet: self.packet(first.sent, PACKET_SIZE),
                ..Default::default()
            };
            let packet_feedbacks = arrived.chain((0..lost).map(|_| missing)).collect();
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
