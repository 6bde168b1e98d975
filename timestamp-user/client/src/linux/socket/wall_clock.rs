//! Converts socket timestamps, which are wall-clock times, to monotonic time.
//!
//! NTP slews both clocks alike, so their offset is constant until somebody sets the wall clock.
//! One measurement of it serves all stamps between two such steps, and adds no jitter.

use rustix::time::ClockId;

use crate::Monotonic;
use crate::system::clock::read_nanos;

/// A measurement that took more nanoseconds than this was interrupted.
const MAX_UNCERTAINTY: i64 = 20_000;

/// The longest that a packet is taken to wait in a socket, in nanoseconds.
const MAX_QUEUE_TIME: i64 = 5_000_000_000;

/// The wall clock's lead on the monotonic clock at `now`, all in nanoseconds.
#[derive(Clone, Copy, Debug)]
struct Measurement {
    now: i64,
    offset: i64,
    uncertainty: i64,
}

impl Measurement {
    fn take() -> Option<Self> {
        let attempt = |_| {
            let before = read_nanos(ClockId::Monotonic);
            let wall = read_nanos(ClockId::Realtime);
            let now = read_nanos(ClockId::Monotonic);
            Self { now, offset: wall - before.midpoint(now), uncertainty: now - before }
        };
        (0..3).map(attempt).find(|measurement| measurement.uncertainty <= MAX_UNCERTAINTY)
    }
}

#[derive(Debug)]
pub(super) struct WallClock {
    /// The first measurement since the last step.
    reference: Option<Measurement>,
    /// Earlier times may have been taken before that step.
    trusted_from: i64,
}

impl Default for WallClock {
    fn default() -> Self {
        // What the socket holds already may have been merged and split again.
        Self { reference: Measurement::take(), trusted_from: read_nanos(ClockId::Monotonic) }
    }
}

impl WallClock {
    /// Call this after reading the socket, so that any step before the read is seen.
    pub(super) fn read(&mut self) -> Option<Reading> {
        Measurement::take().map(|measurement| self.update(measurement))
    }

    fn update(&mut self, latest: Measurement) -> Reading {
        let reference = self.reference.get_or_insert(latest);
        let step = latest.offset - reference.offset;
        if step.abs() > latest.uncertainty + reference.uncertainty {
            // After a step back, packets from before it seem to have arrived that much later.
            self.trusted_from = latest.now + (-step).clamp(0, MAX_QUEUE_TIME);
            *reference = latest;
        }
        let latest_time = latest.now + reference.uncertainty;
        Reading { offset: reference.offset, earliest: self.trusted_from, latest: latest_time }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Reading {
    offset: i64,
    earliest: i64,
    latest: i64,
}

impl Reading {
    pub(super) fn to_monotonic(self, wall_time: i64) -> Option<Monotonic> {
        let time = wall_time - self.offset;
        (self.earliest..=self.latest).contains(&time).then(|| Monotonic::from_nanos(time as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFFSET: i64 = 1 << 60;

    fn convert(clock: &mut WallClock, now: i64, offset: i64, wall_time: i64) -> Option<u64> {
        let reading = clock.update(Measurement { now, offset, uncertainty: 50 });
        reading.to_monotonic(wall_time).map(Monotonic::as_nanos)
    }

    #[test]
    fn noise_in_the_offset_does_not_reach_the_stamps() {
        let clock = &mut WallClock { reference: None, trusted_from: 0 };
        assert_eq!(convert(clock, 2000, OFFSET, OFFSET + 1000), Some(1000));
        assert_eq!(convert(clock, 3000, OFFSET + 40, OFFSET + 2500), Some(2500));
    }

    #[test]
    fn a_packet_from_before_a_step_has_no_stamp() {
        for step in [-3000, 3000] {
            let clock = &mut WallClock { reference: None, trusted_from: 0 };
            convert(clock, 10_000, OFFSET, OFFSET);
            let stepped = OFFSET + step;
            assert_eq!(convert(clock, 20_000, stepped, OFFSET + 18_000), None);
            assert_eq!(convert(clock, 30_000, stepped, OFFSET + 19_000), None);
            assert_eq!(convert(clock, 30_000, stepped, stepped + 29_000), Some(29_000));
        }
    }
}
