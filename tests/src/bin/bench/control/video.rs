//! The real-time example on a link that steps.

#[path = "../../../../../timestamp-user/cli/examples/realtime/sender.rs"]
mod sender;

use std::time::Duration;

use quicstamp_quic::{Rate, Timestamps};
use quicstamp_testbed::Usage;
use quicstamp_tests::block_on;
use quicstamp_tests::quic::{Control, Uplink};

use super::{CONTROLS, SETTLING, ack_times, brief, steady, together, usual};
use crate::Row;

const STEP: Duration = Duration::from_secs(30);
const SPAN: Duration = Duration::from_millis(200);

pub(super) fn run() {
    let outcomes = together(CONTROLS, |(_, control)| block_on(stream(control)));
    let each = CONTROLS.iter().zip(&outcomes);
    let each =
        each.map(|((name, _), (usage, back))| format!("{name} {}, {back:.1?}", brief(usage)));
    let (usage, back) = &outcomes[0];
    Row {
        measure: "Use, p95 queueing and the time back to 80%: video on 20, 5 and 20 Mbit/s",
        result: Vec::from_iter(each).join("; "),
        target: "85%, 30 ms, 3 s",
        met: usage.used >= 0.85 && usage.p95.as_millis() < 30 && back.as_secs_f64() <= 3.0,
    }
    .print();
}

async fn stream(control: Control) -> (Usage, Duration) {
    let [slow, fast] = [5_000_000, 20_000_000].map(Rate::from_bps);
    let uplink = Uplink::new(usual(steady(20).then(STEP, slow).then(2 * STEP, fast)));
    let flow = uplink.connect(control).await;
    let connection = &flow.connection;
    // CUBIC and BBR offer no rate. An encoder on them has to go by their window.
    let by_window = || Rate::of(connection.congestion_state().window(), connection.rtt());
    let target = || {
        let offered = connection.target_rate();
        offered
            .or_else(|| ack_times::target_rate(connection.congestion_state()))
            .unwrap_or_else(by_window)
    };
    sender::send(connection, 3 * STEP, target).await.unwrap();
    let usage = uplink.measure(SETTLING, 3.0 * STEP.as_secs_f64()).await;
    let is_back = |&wait: &Duration| {
        uplink.path().up.usage(2 * STEP + wait - SPAN..2 * STEP + wait).used >= 0.8
    };
    (usage, (1..150).map(|count| SPAN * count).find(is_back).unwrap_or(STEP))
}
