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
    /// Whether an ACK is to be sent even if no data goes with it.
    pub(crate) is_ack_due: bool,
}

impl Receiver {
    pub(crate) fn expect(&mut self, arrival: Arrival) {
        let earlier = self.coming.iter().rposition(|other| other.time <= arrival.time);
        self.coming.insert(earlier.map_or(0, |index| index + 1), arrival);
    }

    fn deadline(&self) -> Option<Duration> {
        let first = self.log.get(self.reported).filter(|_| !self.is_ack_due)?;
        Some(first.time + MAX_ACK_DELAY)
    }

    pub(crate) fn next_event(&self) -> Option<Duration> {
        self.coming.front().map(|next| next.time).into_iter().chain(self.deadline()).min()
    }

    /// Reads all that has come by `now`.
    pub(crate) fn read(&mut self, now: Duration) {
        while let Some(arrival) = self.coming.pop_front_if(|next| next.time <= now) {
            self.is_ack_due |= arrival.number != self.expected;
            self.expected = self.expected.max(arrival.number + 1);
            self.log.push(arrival);
        }
        self.is_ack_due |= self.log.len() >= self.reported + 2
            || self.deadline().is_some_and(|deadline| deadline <= now);
    }

    /// Writes an ACK, if a packet has come since the last. Returns what is new in it, as a range of the log.
    pub(crate) fn acknowledge(&mut self) -> Option<Range<usize>> {
        let new = self.reported..self.log.len();
        self.reported = new.end;
        self.is_ack_due = false;
        (!new.is_empty()).then_some(new)
    }
}
