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
    /// How many have come since the last system call.
    untimed: usize,
}

impl Departures {
    #[inline]
    pub(crate) fn push(&mut self, packet_number: u64, departure: Departure) {
        if self.packets.len() == MAX_PACKETS {
            self.packets.pop_front();
        }
        self.packets.push_back((packet_number, Some(departure)));
        self.untimed = self.untimed.saturating_add(1);
    }

    /// Gives the packets of a system call its `time`. Of its `count`, some may not be in here.
    pub(crate) fn retime(&mut self, count: usize, time: Instant) {
        let batch =
            self.packets.iter_mut().rev().take(std::mem::take(&mut self.untimed).min(count));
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
