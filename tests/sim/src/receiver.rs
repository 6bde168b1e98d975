//! quinn's ACKs: for each second packet, for one that is out of order, or after a delay.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

pub(crate) const MAX_ACK_DELAY: Duration = Duration::from_millis(25);

#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) number: usize,
    pub(crate) time: Duration,
    pub(crate) is_marked: bool,
}

#[derive(Default)]
pub(crate) struct Receiver {
    coming: VecDeque<Arrival>,
    /// In the order of arrival.
    pub(crate) log: Vec<Arrival>,
    /// How many of those an ACK has covered.
    reported: usize,
    expected: usize,
}

impl Receiver {
    pub(crate) fn expect(&mut self, arrival: Arrival) {
        let earlier = self.coming.iter().rposition(|other| other.time <= arrival.time);
        self.coming.insert(earlier.map_or(0, |index| index + 1), arrival);
    }

    fn deadline(&self) -> Option<Duration> {
        self.log.get(self.reported).map(|first| first.time + MAX_ACK_DELAY)
    }

    pub(crate) fn next_event(&self) -> Option<Duration> {
        self.coming.front().map(|next| next.time).into_iter().chain(self.deadline()).min()
    }

    /// Reads all that has come. If an ACK is due, returns what is new in it, as a range of the log.
    pub(crate) fn step(&mut self, now: Duration) -> Option<Range<usize>> {
        let mut is_out_of_order = false;
        while let Some(arrival) = self.coming.pop_front_if(|next| next.time <= now) {
            is_out_of_order |= arrival.number != self.expected;
            self.expected = self.expected.max(arrival.number + 1);
            self.log.push(arrival);
        }
        let is_due = is_out_of_order
            || self.log.len() >= self.reported + 2
            || self.deadline().is_some_and(|deadline| deadline <= now);
        is_due.then(|| std::mem::replace(&mut self.reported, self.log.len())..self.log.len())
    }
}
