//! Capacity, available bandwidth and the summary, on a simulated bottleneck.

use std::time::{Duration, Instant};

use quicstamp_estimate::{AvailableBandwidth, Capacity, Rate, Summary, Unknown, chirp};
use quicstamp_proto::Sample;

const LINK: Rate = Rate::from_bps(50_000_000);

/// 1,250 bytes on the link.
const SERVICE: Duration = Duration::from_micros(200);
const OVERHEAD: usize = 50;

/// Sends at `times` through a FIFO, of which evenly spaced packets with a random phase take `load`.
fn through(times: impl Iterator<Item = Duration>, load: f64, seed: u64) -> Vec<Sample> {
    let (start, spacing) = (Instant::now(), SERVICE.div_f64(load.max(1e-6)));
    let (mut other, mut free) =
        (spacing.mul_f64(fastrand::Rng::with_seed(seed).f64()), Duration::ZERO);
    let sample = |(number, time): (u64, Duration)| {
        while other < time {
            (free, other) = (free.max(other) + SERVICE, other + spacing);
        }
        free = free.max(time) + SERVICE;
        let received = Duration::from_micros(free.as_micros() as u64);
        Sample::new(number, 1200, start + time, received, start + free)
    };
    (0..).zip(times).map(sample).collect()
}

fn capacity(
    gap: Duration,
    load: f64,
    change: impl Fn(u64, &mut Vec<Sample>),
) -> Result<Rate, Unknown> {
    let mut capacity = Capacity::new(OVERHEAD);
    for seed in 0..9 {
        let mut train = through((0..32).map(|index| gap * index), load, seed);
        change(seed, &mut train);
        capacity.add_train(&train);
    }
    capacity.estimate()
}

fn share(rate: Result<Rate, Unknown>) -> f64 {
    rate.unwrap().bps() as f64 / LINK.bps() as f64
}

#[test]
fn capacity_beside_other_traffic_and_behind_interrupt_coalescing() {
    for load in [0.0, 0.25, 0.75] {
        assert!((share(capacity(SERVICE / 5, load, |_, _| {})) - 1.0).abs() < 0.01);
    }
    let coalesced = |_, train: &mut Vec<Sample>| {
        let interrupt =
            |time: Duration| Duration::from_micros((time.as_micros() as u64).next_multiple_of(600));
        train.iter_mut().for_each(|sample| sample.received = interrupt(sample.received));
    };
    assert!((share(capacity(SERVICE / 5, 0.0, coalesced)) - 1.0).abs() < 0.1);
}

#[test]
fn capacity_is_unknown_rather_than_guessed() {
    assert_eq!(capacity(SERVICE * 2, 0.0, |_, _| {}), Err(Unknown::NotSaturated));
    let gappy = |_, train: &mut Vec<Sample>| train.retain(|sample| sample.packet_number % 5 != 0);
    assert_eq!(capacity(SERVICE / 5, 0.0, gappy), Err(Unknown::TooFewStamps));
    let varying = |seed, train: &mut Vec<Sample>| {
        train.iter_mut().for_each(|sample| sample.received *= 1 + seed as u32)
    };
    assert_eq!(capacity(SERVICE / 5, 0.0, varying), Err(Unknown::Inconsistent));
}

#[test]
fn available_bandwidth_beside_other_traffic() {
    let estimate = |load, packets| {
        let mut available = AvailableBandwidth::new(LINK, OVERHEAD);
        (0..9).for_each(|seed| {
            available.add_chirp(&through(chirp(LINK, 1250).take(packets), load, seed))
        });
        available.estimate()
    };
    for load in [0.0, 0.25, 0.5, 0.75, 0.9] {
        let found = share(estimate(load, 100));
        assert!((found - (1.0 - load)).abs() < 0.08, "{found} beside {load}");
    }
    assert_eq!(estimate(0.0, 40), Err(Unknown::NotSaturated));
    assert_eq!(estimate(0.5, 10), Err(Unknown::TooFewStamps));
}

#[test]
fn a_summary_of_one_late_packet_in_ten() {
    let mut samples = through((0..10).map(|index| SERVICE * 5 * index), 0.0, 0);
    let late = Duration::from_micros(1500);
    (samples[4].received, samples[4].acked) = (samples[4].received + late, samples[4].acked + late);
    samples.reverse();
    let Summary { queueing, jitter, rtt, reordered_share, .. } = Summary::of(&samples).unwrap();
    assert_eq!((reordered_share, rtt.p90, rtt.p99), (0.1, SERVICE, SERVICE + late));
    assert_eq!((jitter.p50, jitter.p90), (Duration::ZERO, late));
    assert!(
        queueing.p90 < Duration::from_micros(1)
            && queueing.max.abs_diff(late) < Duration::from_micros(1)
    );
    assert_eq!(Summary::of(&samples[..1]), None);
}
