//! Careful Resume and the meter that feeds it, on a virtual clock.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use quicstamp_estimate::{CarefulResume, PathMeter, Phase, Progress, Rate, Saved};
use quicstamp_proto::Sample;
use quicstamp_proto::path_data::{Permille, Statistic};

const RTT: Duration = Duration::from_millis(100);

/// A window of 1,000,000 bytes.
const SAVED: Saved = Saved::new(Rate::from_bps(80_000_000), RTT);

fn at(millis: u64) -> Instant {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    *START + Duration::from_millis(millis)
}

fn progress(now: u64, in_flight: u64) -> Progress {
    let mut progress = Progress::new(at(now));
    (progress.min_rtt, progress.rtt, progress.smoothed_rtt) = (RTT, RTT, RTT);
    (progress.window, progress.in_flight) = (24_000, in_flight);
    progress
}

/// The first flight, from 0 ms, is acknowledged at 100 ms.
fn reconnoitred(change: impl FnOnce(&mut CarefulResume, &mut Progress)) -> CarefulResume {
    let (mut resume, mut progress) = (CarefulResume::new(12_000), progress(100, 0));
    resume.on_ack(at(0), 12_000);
    change(&mut resume, &mut progress);
    resume.on_progress(&progress, || Some(SAVED));
    resume
}

/// Has sent the whole jump by 180 ms.
fn validating() -> CarefulResume {
    let mut resume = reconnoitred(|_, _| {});
    assert_eq!((resume.phase(), resume.window(24_000)), (Phase::Unvalidated, 500_000));
    assert_eq!(resume.on_sent(at(140), 250_000), None);
    let handover = resume.on_sent(at(180), 249_000).unwrap();
    assert_eq!(
        (resume.phase(), handover.window, handover.congested),
        (Phase::Validating, 499_000, false)
    );
    resume
}

#[test]
fn a_jump_is_validated_by_the_ack_of_its_last_packet() {
    let mut resume = validating();
    for (sent, phase) in [(140, Phase::Validating), (180, Phase::Normal)] {
        resume.on_ack(at(sent), 250_000);
        assert_eq!(resume.on_progress(&progress(sent + 100, 500_000), || None), None);
        assert_eq!((resume.phase(), resume.window(750_000)), (phase, 750_000));
    }
}

#[test]
fn no_jump_on_a_path_that_is_not_confirmed() {
    let jumps =
        |change: &dyn Fn(&mut CarefulResume, &mut Progress)| reconnoitred(change).jump().is_some();
    for (millis, expected) in [(50, false), (51, true), (1000, true), (1001, false)] {
        assert_eq!(
            jumps(&|_, progress| progress.min_rtt = Duration::from_millis(millis)),
            expected
        );
    }
    assert!(!jumps(&|resume, _| assert_eq!(resume.on_congestion(at(0), false, 600_000), None)));
    assert!(!jumps(&|resume, _| *resume = CarefulResume::new(12_000)));
    assert!(!jumps(&|_, progress| progress.app_limited = true));
    assert!(!jumps(&|_, progress| progress.window = 500_000));
}

#[test]
fn a_jump_that_is_not_used_within_a_round_trip_lapses() {
    let mut resume = reconnoitred(|_, _| {});
    let handover = resume.on_sent(at(201), 1200).unwrap();
    assert_eq!((resume.phase(), handover.window), (Phase::Normal, 12_000));
}

#[test]
fn loss_retreats_to_half_of_what_was_delivered() {
    let mut resume = validating();
    resume.on_ack(at(120), 80_000);
    assert_eq!(resume.on_congestion(at(0), false, 600_000), None);
    resume.on_ack(at(170), 20_000);
    assert_eq!(resume.on_progress(&progress(270, 0), || None), None);
    assert_eq!((resume.phase(), resume.window(600_000)), (Phase::SafeRetreat, 40_000));

    resume.on_ack(at(250), 1000);
    let handover = resume.on_progress(&progress(350, 0), || None).unwrap();
    assert_eq!(
        (resume.phase(), handover.window, handover.congested),
        (Phase::Normal, 101_000, true)
    );
    resume.on_ack(at(350), 10_000);
    assert_eq!((resume.window(70_000), resume.window(45_000)), (50_000, 45_000));

    assert_eq!(
        resume.on_congestion(at(340), false, 70_000),
        None,
        "a loss from before the retreat ended"
    );
    assert_eq!(resume.on_congestion(at(360), false, 70_000).unwrap().window, 50_000);
    assert!(resume.has_retreated());
}

#[test]
fn loss_in_the_first_flight_takes_the_jump_back() {
    let mut resume = reconnoitred(|_, _| {});
    assert_eq!(resume.on_congestion(at(0), false, 24_000), None);
    assert_eq!(
        (resume.phase(), resume.jump(), resume.has_retreated()),
        (Phase::Normal, None, false)
    );
}

#[test]
fn stamps_cannot_inflate_what_is_saved_and_it_does_not_last() {
    let mut meter = PathMeter::new(at(0));
    for number in 0..1000 {
        let claimed = Duration::from_micros(number * 100);
        meter.on_sample(&Sample::new(number, 1000, at(0), claimed, at(number)));
        let mut progress = progress(number, 0);
        progress.acked = 1000;
        meter.on_progress(&progress);
    }
    assert_eq!(meter.saved().unwrap().bandwidth, Rate::from_bps(16_000_000));
    meter.on_progress(&progress(3_600_000, 0));
    assert_eq!(meter.saved(), None);
}

/// 1,000 bytes arrive each millisecond, but after a pause the ACKs of 300 ms come within 100.
fn metered(stamped: bool) -> PathMeter {
    let mut meter = PathMeter::new(at(0));
    for number in 1..=1000 {
        let acked = if (500..800).contains(&number) { 700 + (number - 500) / 3 } else { number };
        if stamped {
            meter.on_sample(&Sample::new(
                number,
                1000,
                at(0),
                Duration::from_millis(number),
                at(acked),
            ));
        }
        let mut progress = progress(acked, 99_000);
        (progress.sent, progress.acked, progress.delivered) = (1250, 1000, 900);
        (progress.lost, progress.slow_start) = (250, Some(false));
        meter.on_progress(&progress);
        assert_eq!(meter.saved().is_some(), number >= if stamped { 64 } else { 101 });
    }
    meter
}

#[test]
fn the_saved_bandwidth_is_the_rate_of_arrival() {
    assert_eq!(metered(true).saved(), Some(Saved::new(Rate::from_bps(8_000_000), RTT)));
    assert!(metered(false).saved().unwrap().bandwidth > Rate::from_bps(16_000_000));
}

#[test]
fn statistics_are_those_of_the_period() {
    let (mut meter, kbps) = (metered(true), |kbps: u64| Rate::from_bps(kbps * 1000));
    assert!(meter.is_due(Duration::from_secs(1)) && !meter.is_due(Duration::from_secs(2)));
    assert_eq!(
        meter.report(),
        [
            Statistic::SlowStart(false),
            Statistic::MaxCongestionWindow(24_000),
            Statistic::MaxInFlight(100_000),
            Statistic::SmoothedRtt(RTT),
            Statistic::MinRtt(RTT),
            Statistic::RttVariance(Duration::ZERO),
            Statistic::LatestBandwidth(kbps(8000)),
            Statistic::MaxBandwidth(kbps(8000)),
            Statistic::Throughput(kbps(7200)),
            Statistic::SendRate(kbps(10_000)),
            Statistic::ReceiveRate(kbps(8000)),
            Statistic::LossRate(Permille::of(1, 5).unwrap()),
        ]
    );
    assert_eq!((meter.is_due(Duration::ZERO), meter.report()), (false, vec![]));
}
