//! What the controller makes of losses that its peer reports in bulk.

use std::time::{Duration, Instant};

use quicstamp_estimate::LowLatency;

const PACKET: u64 = 1200;
const RTT: Duration = Duration::from_millis(40);

/// Whether each report of `lost` packets is congestion, with `acked` packets and no queue before each.
fn verdicts(acked: u32, lost: u64) -> Vec<bool> {
    let mut now = Instant::now();
    let mut controller = LowLatency::new(now, Duration::ZERO, LowLatency::TARGET, 12_000);
    let report = |_| {
        now += RTT;
        (0..acked).for_each(|_| controller.on_ack(now, now - RTT, PACKET));
        controller.on_end_acks(now, &mut [], 0, false, 120_000);
        controller.on_loss(now, lost * PACKET)
    };
    (0..20).map(report).collect()
}

#[test]
fn rare_bursts_are_chance() {
    assert_eq!(verdicts(5000, 150), [false; 20]);
}

#[test]
fn a_peer_that_rarely_acknowledges_cannot_pass_heavy_loss_off_as_bursts() {
    assert_eq!(verdicts(200, 50)[6..], [true; 14]);
}
