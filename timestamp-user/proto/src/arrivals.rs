//! The range builder: keeps stamps until an ACK takes them, and writes the Timestamp Ranges.

use std::collections::VecDeque;

use bytes::BufMut;

use crate::ack::Ack;
use crate::varint;

/// The most stamps that wait for an ACK.
const MAX_WAITING: usize = 2048;

/// A queue that has drained gives back its memory down to this many stamps.
const IDLE_CAPACITY: usize = 32;

/// Room for a range's two header fields, unless it lies 16,384 packets back or holds 64 stamps.
const RANGE_HEADER: usize = 3;

/// Ordered as the draft orders timestamps, but oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    /// The time since the basis. It is rounded before any subtraction, so deltas do not drift.
    ticks: u64,
    packet_number: u64,
    /// Whether an ACK that the stack wrote has covered the packet.
    acked: bool,
}

impl Arrival {
    /// Whether `older` can follow this one within a range.
    fn continues_to(self, older: Self) -> bool {
        self.packet_number == older.packet_number + 1
    }

    /// About how many bytes `older` takes behind this one.
    fn cost_of(self, older: Self) -> usize {
        let header = if self.continues_to(older) { 0 } else { RANGE_HEADER };
        header + varint::len(self.ticks - older.ticks)
    }
}

/// The stamps of one packet number space that the peer has not been sent.
#[derive(Debug, Default)]
pub(crate) struct Arrivals {
    waiting: VecDeque<Arrival>,
    /// The sum of [`Arrival::cost_of`] over all neighbours.
    cost: usize,
}

impl Arrivals {
    /// `limit` is the peer's per ACK, here and below.
    pub(crate) fn insert(&mut self, packet_number: u64, ticks: u64, limit: u64) {
        let arrival = Arrival { ticks, packet_number, acked: false };
        match self.waiting.back().copied() {
            Some(newest) if arrival < newest => {
                let index = self.waiting.partition_point(|&other| other < arrival);
                self.waiting.insert(index, arrival);
                self.recount();
            }
            newest => {
                self.cost += newest.map_or(0, |newest| arrival.cost_of(newest));
                self.waiting.push_back(arrival);
            }
        }
        // What one ACK leaves goes with the next ones, but a backlog must not grow stale.
        if self.waiting.len() > (8 * bounded(limit)).min(MAX_WAITING)
            && let Some(oldest) = self.waiting.pop_front()
        {
            self.cost -= self.waiting.front().map_or(0, |next| next.cost_of(oldest));
        }
    }

    /// The size of a section with all that the peer's limit allows. It errs upward.
    pub(crate) fn section_len(&self, limit: u64) -> usize {
        let Some(newest) = self.waiting.back() else {
            return 1;
        };
        let count = self.waiting.len().min(bounded(limit));
        let older = self.cost.min(count.saturating_sub(1) * (RANGE_HEADER + 8));
        // One byte for the range count, and one for each count that may pass 63.
        1 + count / 64 + RANGE_HEADER + varint::len(newest.ticks) + older
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Keeps the stamps of the packets that the stack has acknowledged, in `ack` or before. It may
    /// have dropped any other after it was decrypted.
    pub(crate) fn acknowledge(&mut self, ack: &Ack<'_>) {
        let before = self.waiting.len();
        self.waiting.retain_mut(|arrival| {
            arrival.acked = arrival.acked || ack.covers(arrival.packet_number);
            arrival.acked && arrival.packet_number <= ack.largest
        });
        if self.waiting.len() < before {
            self.recount();
        }
    }

    /// Writes the section for the [acknowledged](Self::acknowledge) `ack` in at most `room` bytes,
    /// which must be one at least. Returns how many stamps it holds: the newest that fit.
    pub(crate) fn write(
        &mut self,
        ack: &Ack<'_>,
        limit: u64,
        room: usize,
        out: &mut impl BufMut,
    ) -> usize {
        let waiting = self.waiting.make_contiguous();
        let count = fit(waiting, ack.largest, bounded(limit), room);
        let kept = waiting.len() - count;
        let ranges = || waiting[kept..].chunk_by(|&older, newer| newer.continues_to(older)).rev();

        varint::put(out, ranges().count() as u64);
        let mut previous = None;
        for range in ranges() {
            varint::put(out, ack.largest - range[range.len() - 1].packet_number);
            varint::put(out, range.len() as u64);
            for &Arrival { ticks, .. } in range.iter().rev() {
                varint::put(out, previous.replace(ticks).map_or(ticks, |newer| newer - ticks));
            }
        }

        self.waiting.truncate(kept);
        if self.waiting.is_empty() {
            self.waiting.shrink_to(IDLE_CAPACITY);
        }
        self.recount();
        count
    }

    fn recount(&mut self) {
        let neighbours = self.waiting.iter().zip(self.waiting.iter().skip(1));
        self.cost = neighbours.map(|(&older, newer)| newer.cost_of(older)).sum();
    }
}

fn bounded(limit: u64) -> usize {
    limit.min(MAX_WAITING as u64) as usize
}

/// How many of the newest `arrivals` a section of `room` bytes holds.
fn fit(arrivals: &[Arrival], largest_acked: u64, limit: usize, room: usize) -> usize {
    let growth = |count: u64| varint::len(count) - varint::len(count - 1);
    let (mut len, mut ranges, mut in_range) = (1, 0, 0);
    let mut newer: Option<Arrival> = None;
    let fits = |&&arrival: &&Arrival| {
        if newer.is_some_and(|newer| newer.continues_to(arrival)) {
            in_range += 1;
            len += growth(in_range);
        } else {
            (ranges, in_range) = (ranges + 1, 1);
            len += growth(ranges) + varint::len(largest_acked - arrival.packet_number) + 1;
        }
        len += varint::len(newer.map_or(arrival.ticks, |newer| newer.ticks - arrival.ticks));
        newer = Some(arrival);
        len <= room
    };
    arrivals.iter().rev().take(limit).take_while(fits).count()
}
