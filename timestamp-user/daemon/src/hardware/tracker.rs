//! Fits a line to readings of the NIC's clock. It does no I/O.

use std::collections::VecDeque;
use std::time::Duration;

use quicstamp_common::clock::{Lags, Line, Mapping};

use super::Reading;

/// The readings that give the rate. Few enough to follow ptp4l and NTP as they steer the clocks.
const WINDOW: usize = 16;

/// The readings before a line is used.
const WARM_UP: usize = 4;

/// An error is steered out over this many nanoseconds, so the line never jumps.
const STEERING_TIME: f64 = 200e6;

/// How long a line is good for, in nanoseconds.
const LIFETIME: u64 = 250_000_000;

/// The intervals with packets whose lags are remembered, and how many of them make a floor.
const LAG_HISTORY: usize = 256;
const FLOOR_EVIDENCE: usize = 8;

const RATE_UNIT: f64 = (1_u64 << 32) as f64;

pub(crate) struct Tracker {
    /// Since the last step, oldest first.
    readings: VecDeque<Reading>,
    line: Option<Line>,
    /// The last reading's distance from the line, with its uncertainty.
    error: u64,
    /// From intervals that ended with the clock where it was expected.
    lags: VecDeque<Lags>,
    floor: u64,
    pub(crate) steps: u64,
}

impl Tracker {
    /// How often to call [`update`](Self::update).
    pub(crate) const INTERVAL: Duration = Duration::from_millis(25);

    pub(crate) fn new(floor: u64) -> Self {
        Self {
            readings: VecDeque::new(),
            line: None,
            error: 0,
            lags: VecDeque::new(),
            floor,
            steps: 0,
        }
    }

    /// Takes a reading, and the `lags` of the packets since the reading before it.
    pub(crate) fn update(&mut self, reading: Reading, lags: Lags) -> Mapping {
        if self.is_step(reading) {
            self.steps += 1;
            self.readings.clear();
            self.line = None;
        } else if lags.least <= lags.most {
            push(&mut self.lags, lags, LAG_HISTORY);
        }
        push(&mut self.readings, reading, WINDOW);
        self.line = self.next_line(reading);

        let least = self.lags.iter().map(|lags| lags.least).min();
        let most = self.lags.iter().map(|lags| lags.most).max();
        self.floor = least.filter(|_| self.lags.len() >= FLOOR_EVIDENCE).unwrap_or(self.floor);
        let usual = least
            .zip(most)
            .map_or(Lags::EMPTY, |(least, most)| Lags { least: least / 2, most: most + most / 2 });
        match self.line {
            Some(line) => {
                Mapping { line, expiry: reading.kernel + LIFETIME, usual, floor: self.floor }
            }
            None => Mapping::suspended(self.floor),
        }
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
        let rate = self.rate().filter(|rate| self.readings.len() >= WARM_UP && rate.abs() < 0.1)?;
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
    const LAGS: Lags = Lags { least: 4000, most: 20_000 };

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
            let line = tracker.update(reading(tick, 0), LAGS).line;
            if tick >= WARM_UP as u64 {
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
            (1..100).for_each(|tick| _ = tracker.update(reading(tick, 0), LAGS));
            let tainted = Lags { least: 1, most: 1_000_000 };
            assert_eq!(tracker.update(reading(100, step), tainted), Mapping::suspended(4000));

            let mapping = (101..105)
                .map(|tick| tracker.update(reading(tick, step), Lags::EMPTY))
                .last()
                .unwrap();
            let now = 105 * INTERVAL;
            assert!(
                mapping.line.at(nic(now).wrapping_add_signed(step)).unwrap().abs_diff(now) < 600
            );
            assert_eq!((tracker.steps, mapping.usual), (1, Lags { least: 2000, most: 30_000 }));
        }
    }

    #[test]
    fn a_step_during_the_warm_up_makes_no_line() {
        for from in 2..=4 {
            let mut tracker = Tracker::new(0);
            let mappings = (1..=4).map(|tick| {
                tracker.update(reading(tick, if tick >= from { 50_000 } else { 0 }), LAGS)
            });
            assert_eq!(mappings.last().unwrap().expiry, 0);
        }
    }

    #[test]
    fn a_clock_that_stands_still_makes_no_line() {
        let mut tracker = Tracker::new(7);
        for tick in 1..50 {
            assert_eq!(
                tracker.update(Reading { nic: 5, ..reading(tick, 0) }, Lags::EMPTY),
                Mapping::suspended(7)
            );
        }
    }
}
