//! A bottleneck's capacity, from how far it spreads a train of packets.

use quicstamp_proto::{Rate, Sample};

use crate::Unknown;
use crate::summary::quartiles;
use crate::trials::Trials;

/// The fewest consecutive packets that make a train.
const MIN_PACKETS: usize = 8;

/// A train must arrive this much wider than it left to have met a bottleneck.
const MIN_SPREAD: f64 = 1.2;

/// Estimates the capacity of a path's narrowest link.
///
/// Packets that leave faster than that link can carry them arrive as far apart as it needs for
/// one. Other traffic widens some gaps, so each train's typical gap counts, and not its length.
#[derive(Clone, Debug)]
pub struct Capacity {
    overhead: usize,
    /// In bits per second, or none for a train that was not spread.
    trains: Trials,
}

impl Capacity {
    /// `overhead` is what the link adds to a QUIC packet: 42 bytes for UDP, IPv4 and Ethernet.
    pub const fn new(overhead: usize) -> Self {
        Self { overhead, trains: Trials::new() }
    }

    /// Takes the samples of equal packets that were sent back to back, in the order sent.
    pub fn add_train(&mut self, train: &[Sample]) {
        let follows = |a: &Sample, b: &Sample| {
            a.packet_number + 1 == b.packet_number && a.received <= b.received
        };
        let longest = train.chunk_by(follows).max_by_key(|run| run.len());
        // A shaper lets the first packet go on credit.
        let Some([_, run @ ..]) = longest.filter(|run| run.len() >= MIN_PACKETS) else {
            return;
        };
        let gaps = |gap: fn(&[Sample; 2]) -> f64| Vec::from_iter(run.array_windows().map(gap));
        let left = mean(gaps(|[a, b]| (b.sent - a.sent).as_secs_f64()));
        let gap = typical(&gaps(|[a, b]| (b.received - a.received).as_secs_f64()));
        let bits = mean(run.iter().map(|sample| ((sample.size + self.overhead) * 8) as f64));
        self.trains.push((gap > left * MIN_SPREAD && gap > 0.0).then(|| bits / gap));
    }

    /// The median of the trains, if they agree.
    pub fn estimate(&self) -> Result<Rate, Unknown> {
        let bits = self.trains.median(|median| median / 5.0)?;
        Ok(Rate::from_bps(bits as u64))
    }
}

/// The mean of the gaps near the median, which is finer than the wire's microsecond.
///
/// Where a NIC's interrupt coalescing has bunched the packets, no gap is typical, and only the
/// mean of all is true.
fn typical(gaps: &[f64]) -> f64 {
    let (all, median) = (mean(gaps.iter().copied()), quartiles(gaps).map_or(0.0, |found| found[1]));
    let near =
        Vec::from_iter(gaps.iter().copied().filter(|gap| (gap - median).abs() <= median * 0.3));
    if near.len() * 2 >= gaps.len() && median >= all / 2.0 { mean(near) } else { all }
}

pub(crate) fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}
