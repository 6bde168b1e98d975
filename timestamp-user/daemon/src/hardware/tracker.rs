//! Fits a line to readings of the NIC's clock. It does no I/O.

use std::collections::VecDeque;
use std::time::Duration;

use quicstamp_common::clock::{Line, Mapping};

use super::Reading;

/// The readings that give the rate. Few enough to follow ptp4l and NTP as they steer the clocks.
const WINDOW: usize = 16;

/// An error is steered out over this many nanoseconds, so the line never jumps.
const STEERING_TIME: f64 = 200e6;

/// A lag of more nanoseconds is a stall, and no floor.
const MAX_FLOOR: u64 = 2_000_000;

/// The intervals with packets whose lags are remembered, and how many of them make a floor.
const LAG_HISTORY: usize = 256;
const FLOOR_EVIDENCE: usize = 8;

const RATE_UNIT: f64 = (1_u64 << 32) as f64;

pub(crate) struct Tracker {
    /// Since the last step, oldest first.
    readings: VecDeque<Reading>,
    line: Option<Line>,
    /// The kernel's time at the first reading since the last step.
    since: u64,
    /// The last reading's distance from the line, with its uncertainty.
    error: u64,
    /// The least of each interval that ended with the clock where it was expected.
    lags: VecDeque<u64>,
    floor: u64,
    pub(crate) steps: u64,
}

impl Tracker {
    /// How often to call [`update`](Self::update).
    pub(crate) const INTERVAL: Duration = Duration::from_millis(25);

    /// The readings before a line is used.
    pub(crate) const WARM_UP: usize = 4;

    pub(crate) fn new(floor: u64) -> Self {
        Self {
            readings: VecDeque::new(),
            line: None,
            since: 0,
            error: 0,
            lags: VecDeque::new(),
            floor,
            steps: 0,
        }
    }

    /// Takes a reading, and the least lag since the reading before it, which is huge if there was none.
    pub(crate) fn update(&mut self, reading: Reading, least_lag: u64) -> Mapping {
        if self.is_step(reading) {
            self.steps += 1;
            self.readings.clear();
            self.line = None;
        } else if self.line.is_some() && least_lag <= MAX_FLOOR {
            push(&mut self.lags, least_lag, LAG_HISTORY);
        }
        if self.readings.is_empty() {
            self.since = reading.kernel;
        }
        push(&mut self.readings, reading, WINDOW);
        self.line = self.next_line(reading);

        let least = self.lags.iter().copied().min();
        self.floor = least.filter(|_| self.lags.len() >= FLOOR_EVIDENCE).unwrap_or(self.floor);
        let Self { since, floor, .. } = *self;
        let mapping = |line| Mapping { line, since, measured: reading.kernel, floor };
        self.line.map_or(Mapping::suspended(floor), mapping)
    }

    /// Whether the reading is further from the trend than the readings' uncertainty explains.
    fn is_step(&self, reading: Reading) -> bool {
        let (Some(rate), Some(last)) = (self.rate(), self.readings.back()) else {
            return false;
        };
        let elapsed = reading.nic.wrapping_sub(last.nic) as i64 as f64 * (1.0 + rate);
        let surprise = reading.kernel.wrapping_sub(last.kernel) as i64 as f64 - elapsed;
        let uncertainty =
            self.readings.iter().map(|earlier| earlier.uncertainty).max().unwrap_or(0);
        surprise.abs() > (1000 + reading.uncertainty + 3 * uncertainty) as f64
    }

    /// How much faster the kernel's clock runs than the NIC's.
    fn rate(&self) -> Option<f64> {
        let (first, last) =
            self.readings.front().zip(self.readings.back()).filter(|_| self.readings.len() > 1)?;
        let nic = last.nic.wrapping_sub(first.nic) as i64 as f64;
        Some((last.kernel.wrapping_sub(first.kernel) as f64 - nic) / nic)
    }

    fn next_line(&mut self, reading: Reading) -> Option<Line> {
        // A clock that stands still or races is broken.
        let rate =
            self.rate().filter(|rate| self.readings.len() >= Self::WARM_UP && rate.abs() < 0.1)?;
        let kernel = self.line.and_then(|line| line.at(reading.nic)).unwrap_or(reading.kernel);
        let ahead = kernel.wrapping_sub(reading.kernel) as i64;
        self.error = ahead.unsigned_abs() + reading.uncertainty;
        Some(Line {
            nic: reading.nic,
            kernel,
            rate: ((rate - ahead as f64 / STEERING_TIME) * RATE_UNIT) as i32,
        })
    }

    /// The line's error in nanoseconds, and how many ppm the NIC's clock is fast.
    pub(crate) fn quality(&self) -> Option<(u64, f64)> {
        self.line.and(self.rate()).map(|rate| (self.error, -rate / (1.0 + rate) * 1e6))
    }
}

fn push<T>(queue: &mut VecDeque<T>, item: T, most: usize) {
    if queue.len() == most {
        queue.pop_front();
    }
    queue.push_back(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: u64 = Tracker::INTERVAL.as_nanos() as u64;
    const LAG: u64 = 4000;
    const NO_LAG: u64 = u64::MAX;

    /// Far ahead, and 100 ppm fast.
    fn nic(kernel: u64) -> u64 {
        (1 << 60) + kernel + kernel / 10_000
    }

    /// A reading that is off by up to 300 ns.
    fn reading(tick: u64, step: i64) -> Reading {
        let (kernel, noise) = (tick * INTERVAL, tick.wrapping_mul(0x9e37_79b9_7f4a_7c15) % 601);
        Reading {
            nic: nic(kernel).wrapping_add_signed(step),
            kernel: kernel + noise - 300,
            uncertainty: 300,
        }
    }

    #[test]
    fn the_line_is_close_and_never_jumps() {
        let (mut tracker, mut last) = (Tracker::new(0), None::<Line>);
        for tick in 1..4000 {
            let line = tracker.update(reading(tick, 0), LAG).line;
            if tick >= Tracker::WARM_UP as u64 {
                let later = (tick + 1) * INTERVAL;
                assert!(line.at(nic(later)).unwrap().abs_diff(later) < 600);
                assert!(
                    last.replace(line).is_none_or(|last| last.at(line.nic) == Some(line.kernel))
                );
            }
        }
        let (error, drift) = tracker.quality().unwrap();
        assert!(tracker.steps == 0 && error < 1000 && (drift - 100.0).abs() < 2.0);
    }

    #[test]
    fn a_step_suspends_the_line_and_taints_its_interval() {
        for step in [5000, -5000, 1 << 50, -(1 << 50)] {
            let mut tracker = Tracker::new(0);
            (1..100).for_each(|tick| _ = tracker.update(reading(tick, 0), LAG));
            assert_eq!(tracker.update(reading(100, step), 1), Mapping::suspended(4000));

            let mapping =
                (101..105).map(|tick| tracker.update(reading(tick, step), NO_LAG)).last().unwrap();
            let now = 105 * INTERVAL;
            assert!(
                mapping.line.at(nic(now).wrapping_add_signed(step)).unwrap().abs_diff(now) < 600
            );
            assert_eq!((tracker.steps, mapping.floor), (1, LAG));
            assert_eq!(mapping.since, reading(100, step).kernel);
        }
    }

    #[test]
    fn a_lasting_stall_is_no_floor() {
        let mut tracker = Tracker::new(7);
        assert!((1..400).all(|tick| tracker.update(reading(tick, 0), 50_000_000).floor == 7));
    }

    #[test]
    fn a_step_during_the_warm_up_makes_no_line() {
        for from in 2..=4 {
            let mut tracker = Tracker::new(0);
            let mappings = (1..=4).map(|tick| {
                tracker.update(reading(tick, if tick >= from { 50_000 } else { 0 }), LAG)
            });
            assert_eq!(mappings.last().unwrap().measured, 0);
        }
    }

    #[test]
    fn a_clock_that_stands_still_makes_no_line() {
        let mut tracker = Tracker::new(7);
        for tick in 1..50 {
            assert_eq!(
                tracker.update(Reading { nic: 5, ..reading(tick, 0) }, NO_LAG),
                Mapping::suspended(7)
            );
        }
    }
}
