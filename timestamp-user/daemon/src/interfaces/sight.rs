//! Tells from two counters whether a program gets its device's packets. It does no I/O.

use std::time::{Duration, Instant};

/// A NIC may count a few frames that its driver never passes on, so fewer than these prove nothing.
const ENOUGH: u64 = 8;

/// They must come within this time, or stray frames would add up on a quiet link.
const WINDOW: Duration = Duration::from_secs(10);

/// Many drivers fetch their NIC's counts only every second or two.
pub(super) const NIC_LAG: Duration = Duration::from_secs(3);

/// Packets so far.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    /// By the device. Read this first, since it may count a packet before the program does.
    pub(super) received: u64,
    /// By the program.
    pub(super) seen: u64,
}

/// What is known of a program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// No packet has told yet.
    Untried,
    Sees,
    /// It has missed packets, which attaching again may cure.
    Misses,
    /// It has missed them after that too.
    Blind,
}

#[derive(Debug)]
pub(super) struct Sight {
    pub(super) state: State,
    /// How late the device may count a packet.
    lag: Duration,
    counts: Counts,
    /// When the program was attached, or last saw a packet.
    quiet_since: Instant,
    /// The packets that it has not seen, and since when those are counted.
    missed: (u64, Instant),
}

impl Sight {
    pub(super) const fn new(now: Instant, received: u64, lag: Duration) -> Self {
        let counts = Counts { received, seen: 0 };
        Self { state: State::Untried, lag, counts, quiet_since: now, missed: (0, now) }
    }

    /// Goes on with a program that has seen nothing yet.
    pub(super) const fn restart(&mut self, now: Instant, received: u64) {
        *self = Self { state: self.state, ..Self::new(now, received, self.lag) };
    }

    /// Returns the state if that has changed.
    pub(super) fn look(&mut self, now: Instant, counts: Counts) -> Option<State> {
        let (before, was) = (std::mem::replace(&mut self.counts, counts), self.state);
        if counts.seen != before.seen {
            (self.state, self.quiet_since, self.missed) = (State::Sees, now, (0, now));
        } else if self.missed.0 >= ENOUGH {
            // This comes one look later, since those packets may have been on their way.
            self.missed = (0, now);
            self.state = match was {
                State::Untried | State::Sees => State::Misses,
                State::Misses | State::Blind => State::Blind,
            };
        } else if now - self.quiet_since >= self.lag {
            if self.missed.0 == 0 || now - self.missed.1 > WINDOW {
                self.missed = (0, now);
            }
            self.missed.0 += counts.received.saturating_sub(before.received);
        }
        (self.state != was).then_some(self.state)
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    /// The changes of state, where `traffic` gives the packets received and seen in each half second.
    fn changes(lag: Duration, traffic: impl IntoIterator<Item = (u64, u64)>) -> Vec<State> {
        let (mut now, mut counts) = (Instant::now(), Counts::default());
        let mut sight = Sight::new(now, 0, lag);
        let look = |(received, seen)| {
            now += Duration::from_millis(500);
            counts = Counts { received: counts.received + received, seen: counts.seen + seen };
            sight.look(now, counts)
        };
        traffic.into_iter().filter_map(look).collect()
    }

    #[test]
    fn missing_twice_is_blind_and_one_packet_cures_it() {
        let traffic = [vec![(9, 9)], vec![(2, 0); 40], vec![(1, 1)], vec![(50, 0); 7]].concat();
        assert_eq!(changes(NIC_LAG, traffic), [Sees, Misses, Blind, Sees, Misses]);
        assert_eq!(changes(Duration::ZERO, [(100, 0), (0, 0), (0, 0), (0, 0)]), [Misses]);
    }

    #[test]
    fn silence_stray_frames_and_late_counts_are_not_blindness() {
        assert_eq!(changes(Duration::ZERO, vec![(0, 0); 1000]), []);
        assert_eq!(changes(Duration::ZERO, [(1, 0), (0, 0), (0, 0), (0, 0)].repeat(1000)), []);
        assert_eq!(changes(Duration::ZERO, [(500, 0), (0, 500)].repeat(10)), [Sees]);
        let late = [vec![(0, 500)], vec![(0, 0); 4], vec![(500, 0)], vec![(0, 0); 30]].concat();
        assert_eq!(changes(NIC_LAG, late.repeat(10)), [Sees]);
    }
}
