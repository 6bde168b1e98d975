//! One direction's bottleneck. It has no clock of its own, so it serves the relay and simulations.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use quicstamp_proto::Rate;

use crate::Capacity;

/// The UDP and IPv4 headers.
const OVERHEAD: u64 = 28;

/// The size of other traffic's packets.
const OTHER_SIZE: u64 = 1500;

/// A queue that drops at its tail, ahead of a capacity. Times are since the link's start.
#[derive(Clone, Debug)]
pub struct Link {
    /// What it can carry.
    pub capacity: Capacity,
    /// The most bytes that can wait.
    pub queue: u64,
    /// So many bytes pass at once after a pause, as in a token bucket.
    pub burst: u64,
    /// Evenly spaced traffic that shares the queue and never slows down.
    pub other_traffic: Rate,
    /// The capacity's byte with which the last packet leaves, shifted by `burst`.
    position: u64,
    other_sent: u64,
    log: Vec<Passage>,
}

#[derive(Clone, Copy, Debug)]
struct Passage {
    flow: usize,
    bytes: u64,
    /// When it left, or was dropped.
    time: Duration,
    /// How long its first byte waited, unless it was dropped.
    queueing: Option<Duration>,
}

/// What a link has counted in some span of time.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// The share of the capacity that was used.
    pub used: f64,
    /// The same for each flow that has sent anything.
    pub shares: Vec<f64>,
    /// The time in the queue that 95% of the packets stayed within.
    pub p95: Duration,
    /// The share of the packets that were dropped.
    pub loss: f64,
    /// Their number.
    pub dropped: usize,
}

impl Usage {
    /// Jain's index of the shares: 1 if all are equal.
    pub fn fairness(&self) -> f64 {
        let squares: f64 = self.shares.iter().map(|share| share * share).sum();
        self.used.powi(2) / (self.shares.len() as f64 * squares)
    }
}

impl Link {
    /// A link with no burst and no other traffic.
    pub fn new(capacity: Capacity, queue: u64) -> Self {
        let other_traffic = Rate::default();
        Self { capacity, queue, burst: 0, other_traffic, position: 0, other_sent: 0, log: vec![] }
    }

    /// A datagram of `flow` comes at `now`. Returns when it leaves, unless it is dropped.
    pub fn offer(&mut self, now: Duration, flow: usize, len: usize) -> Option<Duration> {
        while self.other_sent + OTHER_SIZE <= self.other_traffic.bytes_in(now) {
            self.other_sent += OTHER_SIZE;
            self.enqueue(self.other_traffic.time_for(self.other_sent), OTHER_SIZE);
        }
        let bytes = len as u64 + OVERHEAD;
        let (first, last) = self.enqueue(now, bytes).unzip();
        let queueing = first.map(|first| first - now);
        self.log.push(Passage { flow, bytes, time: last.unwrap_or(now), queueing });
        last
    }

    /// Returns when the first and the last byte leave.
    fn enqueue(&mut self, now: Duration, bytes: u64) -> Option<(Duration, Duration)> {
        let served = self.capacity.bytes_until(now);
        let start = self.position.max(served);
        if (start + bytes - served).saturating_sub(self.burst) > self.queue {
            return None;
        }
        self.position = start + bytes;
        let time = |byte: u64| self.capacity.time_of(byte.saturating_sub(self.burst)).max(now);
        Some((time(start + 1), time(self.position)))
    }

    /// When each datagram left, and how long it had waited.
    pub fn delays(&self) -> impl Iterator<Item = (Duration, Duration)> {
        self.log.iter().filter_map(|passage| Some((passage.time, passage.queueing?)))
    }

    /// What happened to the datagrams that left or were dropped in `span`.
    pub fn usage(&self, span: Range<Duration>) -> Usage {
        let (mut bytes, mut delays, mut dropped) = (BTreeMap::<_, u64>::new(), Vec::new(), 0);
        for passage in self.log.iter().filter(|passage| span.contains(&passage.time)) {
            delays.extend(passage.queueing);
            match passage.queueing {
                Some(_) => *bytes.entry(passage.flow).or_default() += passage.bytes,
                None => dropped += 1,
            }
        }
        delays.sort_unstable();
        let offered = self.capacity.bytes_until(span.end) - self.capacity.bytes_until(span.start);
        let shares = Vec::from_iter(bytes.values().map(|&sum| sum as f64 / offered.max(1) as f64));
        Usage {
            used: shares.iter().sum(),
            shares,
            p95: delays.get(delays.len() * 95 / 100).copied().unwrap_or_default(),
            loss: dropped as f64 / (dropped + delays.len()).max(1) as f64,
            dropped,
        }
    }
}
