//! The range builder: keeps stamps until an ACK takes them, and writes the Timestamp Ranges.

use std::collections::VecDeque;
use std::time::Duration;

use crate::ack::Ack;
use crate::style::{Ranges, Style};
use crate::varint;

/// The most stamps that wait for an ACK.
const MAX_WAITING: usize = 2048;

/// A queue that has drained gives back its memory down to this many stamps.
const IDLE_CAPACITY: usize = 32;

/// Room for a range's two header fields, unless it lies 16,384 packets back or holds 64 stamps.
const RANGE_HEADER: usize = 3;

/// Room for what mvfst's frames have ahead of the ranges.
const MVFST_HEADER: usize = 1 + 4 + 8;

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
    /// `time` is since the basis.
    #[inline]
    pub(crate) fn insert(&mut self, packet_number: u64, time: Duration, rules: Ranges) {
        let Ranges { style, limit, exponent } = rules;
        let arrival = Arrival { ticks: exponent.ticks(time), packet_number, acked: false };
        match self.waiting.back().copied() {
            Some(newest)
                if style == Style::Mvfst
                    && (arrival < newest || packet_number <= newest.packet_number) =>
            {
                return;
            }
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
    #[inline]
    pub(crate) fn section_len(&self, Ranges { style, limit, .. }: Ranges) -> usize {
        let Some(newest) = self.waiting.back() else {
            return 1;
        };
        let count = self.waiting.len().min(bounded(limit));
        let older = self.cost.min(count.saturating_sub(1) * (RANGE_HEADER + 8));
        let header = if style == Style::Mvfst { MVFST_HEADER } else { 0 };
        // One byte for the range count, and one for each count that may pass 63.
        header + 1 + count / 64 + RANGE_HEADER + varint::len(newest.ticks) + older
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

    /// Writes the section for an ACK that has been [seen](Self::acknowledge), with the newest stamps
    /// that fit. Returns its length and their number, unless not even an empty one fits.
    pub(crate) fn write(
        &mut self,
        largest_acked: u64,
        rules: Ranges,
        mut out: &mut [u8],
    ) -> Option<(usize, usize)> {
        let (Ranges { style, exponent, .. }, room) = (rules, out.len());
        let (waiting, out) = (self.waiting.make_contiguous(), &mut out);
        // mvfst counts the first gap from Latest Packet Number, whether that packet has a stamp or not.
        let latest = (style == Style::Mvfst).then(|| {
            [largest_acked, waiting.last().map_or(0, |last| last.ticks << exponent.get())]
        });
        let header: usize = latest.into_iter().flatten().map(varint::len).sum();
        let count = fit(waiting, largest_acked, rules, room.checked_sub(header + 1)?);
        let kept = waiting.len() - count;
        let ranges = || waiting[kept..].chunk_by(|&older, newer| newer.continues_to(older)).rev();

        latest.into_iter().flatten().for_each(|value| varint::put(out, value));
        varint::put(out, ranges().count() as u64);
        let (mut previous, mut anchor) = (None, largest_acked);
        for range in ranges() {
            varint::put(out, anchor - range[range.len() - 1].packet_number);
            varint::put(out, range.len() as u64 - style.bias());
            anchor = style.anchor(largest_acked, range[0].packet_number).unwrap_or(0);
            for &Arrival { ticks, .. } in range.iter().rev() {
                varint::put(out, previous.replace(ticks).map_or(ticks, |newer| newer - ticks));
            }
        }

        self.waiting.truncate(kept);
        if self.waiting.is_empty() {
            self.waiting.shrink_to(IDLE_CAPACITY);
        }
        self.recount();
        Some((room - out.len(), count))
    }

    fn recount(&mut self) {
        let neighbours = self.waiting.iter().zip(self.waiting.iter().skip(1));
        self.cost = neighbours.map(|(&older, newer)| newer.cost_of(older)).sum();
    }
}

fn bounded(limit: u64) -> usize {
    limit.min(MAX_WAITING as u64) as usize
}

/// How many of the newest `arrivals` fit in `room` bytes, behind a range count of one byte.
fn fit(arrivals: &[Arrival], largest_acked: u64, rules: Ranges, room: usize) -> usize {
    let growth = |count: u64| varint::len(count) - varint::len(count - 1);
    let (mut len, mut ranges, mut in_range) = (0, 0, 0);
    let mut newer: Option<Arrival> = None;
    let fits = |&&arrival: &&Arrival| {
        if newer.is_some_and(|newer| newer.continues_to(arrival)) {
            in_range += 1;
            len += growth(in_range - rules.style.bias());
        } else {
            (ranges, in_range) = (ranges + 1, 1);
            let anchor =
                newer.and_then(|newer| rules.style.anchor(largest_acked, newer.packet_number));
            let gap = anchor.unwrap_or(largest_acked) - arrival.packet_number;
            len += growth(ranges) + varint::len(gap) + 1;
        }
        len += varint::len(newer.map_or(arrival.ticks, |newer| newer.ticks - arrival.ticks));
        newer = Some(arrival);
        len <= room
    };
    arrivals.iter().rev().take(bounded(rules.limit)).take_while(fits).count()
}
