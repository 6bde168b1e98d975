//! Holds what a sender decodes against what happened at the receiver.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use quicstamp_client::{Datagram, Listener, Monotonic, Source, Stamp, StampSource};
use quicstamp_quic::{Feed, Sample, Timestamps};
use quinn::Connection;

use super::{End, Sent, Tap};
use crate::until;

/// The error of converting between clocks, which an emulated machine makes large.
const CONVERSION: Duration = Duration::from_micros(5);

/// The first copy of a datagram, as the receiver read it.
#[derive(Clone, Copy, Debug)]
pub struct Seen {
    pub stamp: Option<Stamp>,
    pub read: Monotonic,
    pub merged: bool,
    pub peer: SocketAddr,
    pub len: usize,
    /// The first byte, and the next eight.
    pub head: [u8; 9],
    pub copies: u32,
}

/// A listener that remembers its answers.
pub struct Witness {
    pub listener: Listener,
    /// Nanoseconds by which the stamps lie.
    pub lie: AtomicU64,
    /// Answers with the time of the read, as a stack does that has no stamps.
    pub late: AtomicBool,
    /// Withholds all stamps.
    pub mute: AtomicBool,
    seen: Mutex<HashMap<[u8; 8], Seen>>,
}

impl Witness {
    pub(super) fn new(listener: Listener) -> Self {
        Self {
            listener,
            lie: 0.into(),
            late: false.into(),
            mute: false.into(),
            seen: Mutex::default(),
        }
    }

    pub fn forget(&self) {
        self.seen.lock().unwrap().clear();
    }

    /// Holds one connection's `samples`, by packet number, against what was `sent` and arrived here.
    pub fn judge(&self, sent: &[Sent], samples: &HashMap<u64, Sample>) -> Report {
        let (sent, seen) = (sent.iter().filter(|sent| sent.elicits_ack), self.seen.lock().unwrap());
        let mut report = Report { sent: sent.clone().count(), ..Report::default() };
        for (sent, seen) in sent.filter_map(|sent| Some((*sent, *seen.get(&sent.fingerprint)?))) {
            match samples.get(&sent.number) {
                Some(&sample) => report.stamped.push((sent, seen, sample)),
                None => report.unstamped.push((sent, seen)),
            }
        }
        report.wrong = samples.len() - report.stamped.len() + count_wrong(&report.stamped);
        report
    }
}

impl StampSource for Witness {
    fn stamp(&self, datagram: &Datagram<'_>) -> Option<Stamp> {
        let (Datagram { payload, merged, peer, .. }, stamp) =
            (*datagram, self.listener.stamp(datagram));
        let (head, len) = (*payload.first_chunk()?, payload.len());
        let first = Seen { stamp, read: Monotonic::now(), merged, peer, len, head, copies: 0 };
        self.seen.lock().unwrap().entry(*payload.last_chunk()?).or_insert(first).copies += 1;
        if self.late.load(Relaxed) {
            return Some(Stamp::new(first.read, Source::Application));
        }
        let told =
            |time: Monotonic| Monotonic::from_nanos(time.as_nanos() + self.lie.load(Relaxed));
        stamp
            .filter(|_| !self.mute.load(Relaxed))
            .map(|stamp| Stamp::new(told(stamp.time), stamp.source))
    }
}

/// Covers the packets that one connection sends from its start on.
pub struct Audit {
    feed: Feed,
    samples: HashMap<u64, Sample>,
    tap: Tap,
    /// The packets that were sent while the feed was being opened. They may have a sample or not.
    opening: Range<usize>,
    witness: Arc<Witness>,
}

impl Audit {
    pub fn start(connection: &Connection, sender: &End, receiver: &End) -> Self {
        let (before, feed) = (sender.tap.sent().len(), connection.feed(1 << 22).unwrap());
        Self {
            feed,
            samples: HashMap::new(),
            tap: sender.tap.clone(),
            opening: before..sender.tap.sent().len(),
            witness: receiver.witness.clone(),
        }
    }

    pub fn report(&mut self) -> Report {
        while let Some(sample) = self.feed.try_next() {
            assert!(
                self.samples.insert(sample.packet_number, sample).is_none(),
                "two samples of one packet"
            );
        }
        let sent = self.tap.sent();
        let has_sample = |sent: &&Sent| self.samples.contains_key(&sent.number);
        let early = sent[self.opening.clone()].iter().filter(has_sample);
        let covered: Vec<_> = early.chain(&sent[self.opening.end..]).copied().collect();
        self.witness.judge(&covered, &self.samples)
    }

    /// Waits for a sample of each packet that arrived with a stamp. All must be right.
    pub async fn complete(mut self) -> Report {
        until("every stamp has come back", || {
            self.report().unstamped.iter().all(|(_, seen)| seen.stamp.is_none())
        })
        .await;
        self.partial()
    }

    /// Waits for a delayed ACK, where some stamps may rightly never come.
    pub async fn settle(self) -> Report {
        tokio::time::sleep(Duration::from_millis(200)).await;
        self.partial()
    }

    /// The samples so far, which must be right.
    pub fn partial(mut self) -> Report {
        let report = self.report();
        assert!(!report.stamped.is_empty(), "no sample came back");
        assert_eq!(report.wrong, 0, "wrong stamps");
        report
    }
}

/// A right sample has its packet's size, a stamp between the send and the read, and that stamp
/// less one constant basis as its time, rounded down to a microsecond.
fn count_wrong(stamped: &[(Sent, Seen, Sample)]) -> usize {
    let basis = |(_, seen, sample): &(Sent, Seen, Sample)| {
        Some(Instant::from(seen.stamp?.time) - sample.received)
    };
    let earliest = stamped.iter().filter_map(basis).min();
    let is_right = |entry @ (sent, seen, sample): &(Sent, Seen, Sample)| {
        let time = seen.stamp?.time;
        let possible = sample.sent <= Instant::from(time) + CONVERSION && time <= seen.read;
        Some(
            possible
                && sample.size == sent.size
                && basis(entry)? - earliest? < Duration::from_micros(1),
        )
    };
    stamped.iter().filter(|entry| is_right(entry) != Some(true)).count()
}

/// What became of the ack-eliciting packets.
#[derive(Debug, Default)]
pub struct Report {
    pub sent: usize,
    /// Those with a sample, in the order sent.
    pub stamped: Vec<(Sent, Seen, Sample)>,
    /// Those that arrived, and have none.
    pub unstamped: Vec<(Sent, Seen)>,
    pub wrong: usize,
}

impl Report {
    pub fn seen(&self) -> impl Iterator<Item = &Seen> {
        self.stamped.iter().map(|(_, seen, _)| seen)
    }

    pub fn from_source(&self, source: Source) -> usize {
        self.seen().filter(|seen| seen.stamp.unwrap().source == source).count()
    }

    #[track_caller]
    pub fn all_from(self, source: Source) -> Self {
        assert_eq!((self.from_source(source), self.unstamped.len()), (self.stamped.len(), 0));
        self
    }
}
