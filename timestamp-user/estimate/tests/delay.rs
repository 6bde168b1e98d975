//! The delay estimator on simulated paths.

use std::time::{Duration, Instant};

use quicstamp_estimate::{Delay, DelayEstimator};
use quicstamp_proto::Sample;

/// A path of 12 ms out and 8 ms back, with up to 40 µs of jitter each way. Times are seconds.
struct Path {
    start: Instant,
    /// The peer's clock at a true time.
    clock: Box<dyn Fn(f64) -> f64>,
    jitter: fastrand::Rng,
    estimator: DelayEstimator,
}

impl Path {
    fn new(clock: impl Fn(f64) -> f64 + 'static) -> Self {
        let (jitter, estimator) = (fastrand::Rng::with_seed(1), DelayEstimator::default());
        Self { start: Instant::now(), clock: Box::new(clock), jitter, estimator }
    }

    /// Returns the estimate, and by how much its queueing delay is off.
    fn send(&mut self, time: f64, forward: f64, back: f64) -> (Delay, f64) {
        let forward = forward + self.jitter.f64() * 40e-6;
        let arrival = time + 0.012 + forward;
        let acked = arrival + 0.008 + back + self.jitter.f64() * 40e-6;
        let local = |time| self.start + Duration::from_secs_f64(time);
        let received = Duration::from_secs_f64(1000.0 + (self.clock)(arrival));
        let delay =
            self.estimator.update(&Sample::new(0, 1200, local(time), received, local(acked)));
        (delay, (delay.queueing.as_secs_f64() - forward).abs())
    }

    /// The worst error over `seconds`, at 50 packets a second.
    fn worst(&mut self, seconds: u32, queues: impl Fn(f64) -> (f64, f64)) -> f64 {
        let times = (0..seconds * 50).map(|count| f64::from(count) / 50.0);
        times.map(|time| self.send(time, queues(time).0, queues(time).1).1).fold(0.0, f64::max)
    }
}

/// In every five minutes: a sawtooth, a minute of standing queue, one on the way back, and both.
fn busy(time: f64) -> (f64, f64) {
    match time as u32 % 300 {
        20..80 => (time % 4.0 * 0.01, 0.0),
        100..160 => (0.02, 0.0),
        180..220 => (0.0, 0.03),
        240..270 => (0.005, time % 2.0 * 0.01 + 0.001),
        _ => (0.0, 0.0),
    }
}

#[test]
fn the_first_sample_is_half_its_round_trip() {
    let start = Instant::now();
    let millis = Duration::from_millis;
    let mut sample = Sample::new(0, 1200, start, millis(777), start + millis(45));
    sample.held = millis(25);
    let delay = DelayEstimator::default().update(&sample);
    assert_eq!((delay.one_way, delay.queueing), (millis(10), Duration::ZERO));
}

#[test]
fn queueing_stays_true_through_an_hour_of_drift() {
    for ppm in [-100.0, 0.0, 100.0] {
        let mut path = Path::new(move |time| time * (1.0 + ppm * 1e-6));
        let worst = path.worst(3600, busy);
        assert!(worst < 200e-6, "{worst} s off at {ppm} ppm");
        assert!((path.estimator.drift_ppm() - ppm).abs() < 2.0);
    }
}

#[test]
fn a_drift_that_changes_is_followed() {
    let mut path = Path::new(|time| time + 100e-6 * (time - 2.0 * (time - 585.0).max(0.0)));
    let worst = path.worst(1200, busy);
    assert!(worst < 1e-3, "{worst} s off");
    assert!((path.estimator.drift_ppm() + 100.0).abs() < 2.0);
}

#[test]
fn a_queue_at_the_start_is_not_taken_for_drift() {
    let mut path = Path::new(|time| time * (1.0 + 100e-6));
    path.worst(10, |time| ((0.03 - time * 0.01).max(0.0), 0.0));
    let (_, error) = path.send(20.0, 0.01, 0.01);
    assert!(error < 200e-6, "{error} s off");
}

#[test]
fn only_a_forward_queue_raises_the_one_way_delay() {
    let mut path = Path::new(|time| time);
    path.worst(5, |_| (0.0, 0.0));
    let one_way = |(delay, _): (Delay, f64)| (delay.one_way.as_secs_f64() * 1e3).round();
    assert_eq!(one_way(path.send(5.0, 0.0, 0.03)), 10.0);
    assert_eq!(one_way(path.send(5.1, 0.03, 0.0)), 40.0);
}

#[test]
fn a_longer_route_stops_counting_as_a_queue() {
    let mut path = Path::new(|time| time);
    path.worst(700, |time| if time < 10.0 { (0.0, 0.0) } else { (0.01, 0.01) });
    let (delay, _) = path.send(700.0, 0.01, 0.01);
    assert!(delay.queueing < Duration::from_micros(200), "{delay:?}");
}
