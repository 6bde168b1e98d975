//! A first upload, and flows that share a link.

use std::time::{Duration, Instant};

use quicstamp_quic::Rate;
use quicstamp_testbed::{Link, Path};
use quicstamp_tests::block_on;
use quicstamp_tests::quic::Control::{Cubic, Stamps};
use quicstamp_tests::quic::Uplink;

use super::{CONTROLS, SETTLING, beside_baseline, brief, steady, together, usual};
use crate::Row;

const ROUNDS: usize = 3;

type Change = fn(&mut Link);

pub(super) fn start() {
    let cases: [(&str, Change); 3] = [
        ("100 Mbit/s", |_| ()),
        ("a shaper that hides 10 Mbit/s", |link| {
            (link.capacity, link.burst) = (steady(10), 250_000)
        }),
        ("100 Mbit/s that is 80% taken", |link| link.other_traffic = Rate::from_bps(80_000_000)),
    ];
    for (index, (name, change)) in cases.into_iter().enumerate() {
        // The fast link would let contenders slow each other down.
        let round = |_| match index {
            0 => (0..CONTROLS.len()).map(|one| first_upload(change, one)).collect(),
            _ => together(0..CONTROLS.len(), |one| first_upload(change, one)),
        };
        let rounds: [Vec<_>; ROUNDS] = std::array::from_fn(round);
        let medians = Vec::from_iter((0..CONTROLS.len()).map(|one| {
            let mut outcomes = rounds.each_ref().map(|round| round[one]);
            outcomes.sort_unstable();
            outcomes[ROUNDS / 2]
        }));
        let each = CONTROLS.iter().zip(&medians);
        let each = each.map(|((name, _), (time, lost))| format!("{name} {time:.2?}, {lost} lost"));
        let (ours, cubic) = (medians[0], medians[1]);
        let sooner = cubic.0.div_duration_f64(ours.0);
        Row {
            measure: &format!("A first upload of 4 MB over 120 ms and {name}"),
            result: format!("{sooner:.2} times sooner: {}", Vec::from_iter(each).join("; ")),
            target: if index == 0 { "1.4 times, no loss" } else { "0.91 times, no more loss" },
            met: match index {
                0 => sooner >= 1.4 && ours.1 == 0,
                _ => sooner >= 1.0 / 1.1 && ours.1 <= cubic.1,
            },
        }
        .print();
    }
}

/// From the first packet of the handshake to the last ACK, and the packets that the link dropped.
fn first_upload(change: Change, control: usize) -> (Duration, usize) {
    let mut link = Link::new(steady(100), 1_500_000);
    change(&mut link);
    block_on(async {
        let uplink = Uplink::new(Path::new(link, Duration::from_millis(120)));
        let start = Instant::now();
        uplink.connect(CONTROLS[control].1).await.upload(4_000_000).await;
        (
            start.elapsed(),
            uplink.path().up.link.usage(Duration::ZERO..Duration::from_secs(60)).dropped,
        )
    })
}

pub(super) fn sharing() {
    let cases: [fn(); 7] = [
        own_flows,
        different_rtts,
        || block_on(beside_cubic(true)),
        || block_on(beside_cubic(false)),
        || loss("Loss with a queue of 10 ms", |link| link.queue = 15_000),
        || loss("Loss behind a policer", |link| (link.queue, link.burst) = (0, 100_000)),
        || block_on(cubics_share()),
    ];
    together(cases, |case| case());
}

fn own_flows() {
    let [ours, cubic] = beside_baseline(|control| {
        block_on(async {
            let (uplink, mut flows) = (Uplink::new(usual(steady(12))), Vec::new());
            for start in [0.0, 20.0, 40.0] {
                uplink.measure(0.0, start).await;
                flows.push(uplink.saturate(control).await);
            }
            uplink.measure(40.0 + SETTLING, 75.0).await
        })
    });
    let [result, baseline] = [&ours, &cubic]
        .map(|usage| format!("Jain's index {:.3}; {}", usage.fairness(), brief(usage)));
    Row {
        measure: "Three flows on 12 Mbit/s, started 20 s apart",
        result: format!("{result}. CUBIC: {baseline}"),
        target: "0.9, and 90% use",
        met: ours.fairness() >= 0.9 && ours.used >= 0.9,
    }
    .print();
}

fn different_rtts() {
    let [ours, cubic] = beside_baseline(|control| {
        let mut path = usual(steady(12));
        path.rtt = Duration::from_millis(20);
        path.extra_rtts = vec![Duration::ZERO, Duration::from_millis(80)];
        block_on(async {
            let uplink = Uplink::new(path);
            let _flows = [uplink.saturate(control).await, uplink.saturate(control).await];
            uplink.measure(SETTLING, 60.0).await.shares
        })
    });
    let [result, baseline] = [&ours, &cubic]
        .map(|shares| format!("{:.0}% and {:.0}%", shares[0] * 100.0, shares[1] * 100.0));
    Row {
        measure: "The shares of two flows with RTTs of 20 and 100 ms",
        result: format!("{result}. CUBIC: {baseline}"),
        target: "a third each",
        met: ours.iter().all(|&share| share >= 1.0 / 3.0),
    }
    .print();
}

async fn beside_cubic(is_first: bool) {
    let uplink = Uplink::new(usual(steady(12)));
    let mut flows = Vec::new();
    for control in if is_first { [Stamps, Cubic] } else { [Cubic, Stamps] } {
        flows.push(uplink.saturate(control).await);
        uplink.measure(0.0, 5.0).await;
    }
    let mut shares = uplink.measure(5.0 + SETTLING, 55.0).await.shares;
    shares.rotate_left(usize::from(!is_first));
    flows.remove(usize::from(is_first));
    uplink.measure(0.0, 75.0).await;
    let long = uplink.path().up.link.delays().filter(|(_, delay)| delay.as_millis() > 40).last();
    let wait = long.map_or(0.0, |(time, _)| time.as_secs_f64() - 55.0);
    Row {
        measure: &format!(
            "Beside a CUBIC flow that comes {}",
            if is_first { "later" } else { "first" }
        ),
        result: format!(
            "{:.0}% and CUBIC {:.0}%; a short queue {wait:.1} s after it has left, then {}",
            shares[0] * 100.0,
            shares[1] * 100.0,
            brief(&uplink.measure(65.0, 75.0).await)
        ),
        target: "25% each, 10 s",
        met: shares.iter().all(|&share| share >= 0.25) && wait <= 10.0,
    }
    .print();
}

fn loss(measure: &str, change: Change) {
    let [ours, cubic] = beside_baseline(|control| {
        let mut path = usual(steady(12));
        change(&mut path.up.link);
        block_on(async {
            let uplink = Uplink::new(path);
            let _flow = uplink.saturate(control).await;
            uplink.measure(SETTLING, 30.0).await
        })
    });
    let [result, baseline] =
        [&ours, &cubic].map(|usage| format!("{:.2}%; {}", usage.loss * 100.0, brief(usage)));
    let result = format!("{result}. CUBIC: {baseline}");
    Row { measure, result, target: "2%", met: ours.loss < 0.02 }.print();
}

async fn cubics_share() {
    let mut path = usual(steady(12));
    path.up.link.queue = 6000;
    let uplink = Uplink::new(path);
    let _flows = [uplink.saturate(Stamps).await, uplink.saturate(Cubic).await];
    let shares = uplink.measure(SETTLING, 55.0).await.shares;
    Row {
        measure: "Beside CUBIC, with a queue of 4 ms",
        result: format!("{:.0}% and CUBIC {:.0}%", shares[0] * 100.0, shares[1] * 100.0),
        target: "25% for CUBIC",
        met: shares[1] >= 0.25,
    }
    .print();
}
