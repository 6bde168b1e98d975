//! How fast packets have lately arrived, by the receiver's clock.

use std::collections::VecDeque;

/// Rates are over this many seconds, which spans the bursts of a radio link.
const SPAN: f64 = 0.1;

/// Arrivals are summed in slices of this many seconds, which bounds the memory.
const SLICE: f64 = SPAN / 32.0;

#[derive(Clone, Copy, Debug, Default)]
struct Slice {
    bytes: f64,
    elapsed: f64,
    busy: f64,
}

/// Times are seconds, and rates bytes a second.
#[derive(Clone, Debug, Default)]
pub(super) struct Flow {
    /// The newest last.
    slices: VecDeque<Slice>,
    pub(super) packets: u64,
}

impl Flow {
    /// `bytes` have arrived, `elapsed` after those before. The bottleneck was `busy` for some of that.
    pub(super) fn add(&mut self, bytes: f64, elapsed: f64, busy: f64) {
        self.packets += 1;
        match self.slices.back_mut() {
            // One ACK's bytes all come with its first sample, and stay with the others' time.
            Some(last) if last.elapsed < SLICE || (bytes == 0.0 && last.elapsed < SPAN) => {
                (last.bytes, last.elapsed) = (last.bytes + bytes, last.elapsed + elapsed);
                last.busy += busy;
            }
            _ => self.slices.push_back(Slice { bytes, elapsed, busy }),
        }
        while self.slices.iter().skip(1).map(|slice| slice.elapsed).sum::<f64>() >= SPAN {
            self.slices.pop_front();
        }
    }

    /// The rate of arrival.
    pub(super) fn delivered(&self) -> f64 {
        self.rate(|slice| slice.elapsed)
    }

    /// The rate while packets were waiting: the sender's share of a full link, and more on an idle one.
    pub(super) fn service(&self) -> f64 {
        self.rate(|slice| slice.busy)
    }

    fn rate(&self, time: impl Fn(&Slice) -> f64) -> f64 {
        let bytes: f64 = self.slices.iter().map(|slice| slice.bytes).sum();
        bytes / self.slices.iter().map(time).sum::<f64>().max(1e-6)
    }
}
