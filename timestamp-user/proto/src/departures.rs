//! Remembers sent packets until their timestamps come back.

use std::collections::VecDeque;
use std::time::Instant;

use crate::ack::Ack;

/// The most packets remembered: 300 MB in flight at 1,200 bytes each.
const MAX_PACKETS: usize = 1 << 18;

/// How far behind the largest acknowledged packet a timestamp may still arrive.
const LATE_PACKETS: u64 = 4096;

/// How far behind the largest acknowledged packet another may still be acknowledged.
const REORDERED_PACKETS: u64 = 128;

/// A queue that has drained gives back its memory down to this many packets.
const IDLE_CAPACITY: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Departure {
    pub(crate) time: Instant,
    pub(crate) size: usize,
    pub(crate) elicits_ack: bool,
}

/// Packets of one packet number space, in ascending order.
#[derive(Debug, Default)]
pub(crate) struct Departures {
    packets: VecDeque<(u64, Option<Departure>)>,
    /// A bit for each of the last packets sent, newest lowest: whether it is in here.
    recent: u64,
}

impl Departures {
    #[inline]
    pub(crate) fn push(&mut self, packet_number: u64, departure: Departure) {
        if self.packets.len() == MAX_PACKETS {
            self.packets.pop_front();
        }
        self.packets.push_back((packet_number, Some(departure)));
        self.recent = (self.recent << 1) | 1;
    }

    /// Notes a packet that will get no sample.
    pub(crate) fn skip(&mut self) {
        self.recent <<= 1;
    }

    /// Gives the last `count` packets that were sent another `time`.
    pub(crate) fn retime(&mut self, count: usize, time: Instant) {
        let kept = self.recent.unbounded_shl(64 - count.min(64) as u32).count_ones();
        let batch = self.packets.iter_mut().rev().take(kept as usize);
        batch.flat_map(|(_, packet)| packet).for_each(|packet| packet.time = time);
    }

    /// Returns a packet once: a peer may repeat its timestamps.
    #[inline]
    pub(crate) fn take(&mut self, packet_number: u64) -> Option<Departure> {
        // Most packets are in here, so one lies at or just ahead of its distance from the first.
        let distance = usize::try_from(packet_number.checked_sub(self.packets.front()?.0)?).ok()?;
        let mut nearby = (0..self.packets.len().min(distance.saturating_add(1))).rev().take(4);
        let search =
            || self.packets.binary_search_by_key(&packet_number, |&(number, _)| number).ok();
        let index = nearby.find(|&index| self.packets[index].0 == packet_number).or_else(search)?;
        self.packets[index].1.take()
    }

    /// Takes the packets that `ack` newly acknowledges, in ascending order.
    pub(crate) fn acknowledge(&mut self, ack: &Ack<'_>, mut take: impl FnMut(u64, Departure)) {
        for (number, packet) in
            self.packets.iter_mut().take_while(|(number, _)| *number <= ack.largest)
        {
            if let Some(departure) = packet.take_if(|_| ack.covers(*number)) {
                take(*number, departure);
            }
        }
        self.forget_before(ack.largest.saturating_sub(REORDERED_PACKETS));
    }

    /// Forgets the packets whose timestamps will not come any more.
    pub(crate) fn prune(&mut self, largest_acked: u64) {
        self.forget_before(largest_acked.saturating_sub(LATE_PACKETS));
    }

    fn forget_before(&mut self, oldest: u64) {
        while self
            .packets
            .pop_front_if(|(number, packet)| packet.is_none() || *number < oldest)
            .is_some()
        {}
        if self.packets.len() <= IDLE_CAPACITY {
            self.packets.shrink_to(IDLE_CAPACITY);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_system_call_retimes_its_own_packets_and_no_earlier_one() {
        let (mut departures, time) = (Departures::default(), Instant::now());
        let (packet, later) =
            (Departure { time, size: 1, elicits_ack: true }, time + Duration::from_secs(1));
        departures.push(0, packet);
        departures.skip();
        departures.retime(1, later);
        departures.push(2, packet);
        departures.skip();
        departures.push(5, packet);
        departures.retime(3, later);
        assert_eq!(
            [0, 2, 5].map(|number| departures.take(number).unwrap().time),
            [time, later, later]
        );
    }
}
