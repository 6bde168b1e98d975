//! One connection's packets and samples, and the form in which a server sends them to its client.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::{AckFormat, Exponent, Feed, Sample, Timestamps, Traced};
use quinn::Connection;
use serde::{Deserialize, Serialize};

/// More than pass in a run before it takes its samples.
const MAX_PACKETS: usize = 1 << 17;

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Portable", into = "Portable")]
pub(crate) struct Recording {
    /// A word.
    pub(crate) label: Label,
    pub(crate) format: AckFormat,
    pub(crate) start: Instant,
    pub(crate) packets: Vec<Packet>,
    /// In the order sent.
    pub(crate) samples: Vec<Sample>,
    /// Where it is known: the time since the start in which the sender built no queue of its own.
    pub(crate) steady: Option<Range<Duration>>,
}

/// serde would borrow a field that is written as a `&str`.
type Label = &'static str;

/// A [`Traced`] packet.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Packet {
    pub(crate) sent: bool,
    /// Since the start.
    pub(super) time: Duration,
    pub(crate) packet_number: u64,
    pub(super) size: usize,
    pub(crate) elicits_ack: bool,
    #[serde(with = "hex")]
    pub(super) frames: Vec<u8>,
    /// The name of the frames' format, and their exponent.
    format: Option<(String, u8)>,
}

impl Packet {
    pub(super) fn format(&self) -> Option<(AckFormat, Exponent)> {
        let (name, exponent) = self.format.as_ref()?;
        Some((named(name), Exponent::new((*exponent).into()).ok()?))
    }
}

fn named(name: &str) -> AckFormat {
    AckFormat::ALL.iter().copied().find(|format| format.name() == name).unwrap_or_default()
}

impl Recording {
    /// Each sample with its queueing delay.
    pub(super) fn delays(&self) -> impl Iterator<Item = (&Sample, Duration)> {
        let mut estimator = DelayEstimator::default();
        self.samples.iter().map(move |sample| (sample, estimator.update(sample).queueing))
    }

    /// The samples of the packets that were sent in `span`, which is since the start.
    pub(crate) fn sent_in(&self, span: &Range<Duration>) -> &[Sample] {
        let index = |time| self.samples.partition_point(|sample| sample.sent - self.start < time);
        self.samples.get(index(span.start)..index(span.end)).unwrap_or_default()
    }
}

#[derive(Serialize, Deserialize)]
struct Portable {
    format: String,
    packets: Vec<Packet>,
    /// Each with its packet's number and size, and in nanoseconds when that was sent, when it was
    /// received, how long it was held, and when it was acknowledged.
    samples: Vec<(u32, u16, [u64; 4])>,
    steady: Option<Range<Duration>>,
}

impl From<Recording> for Portable {
    fn from(Recording { format, start, packets, samples, steady, .. }: Recording) -> Self {
        let sample = |one: &Sample| {
            let times = [one.sent - start, one.received, one.held, one.acked - start];
            (one.packet_number as u32, one.size as u16, times.map(|time| time.as_nanos() as u64))
        };
        Self {
            format: format.name().into(),
            packets,
            samples: samples.iter().map(sample).collect(),
            steady,
        }
    }
}

impl From<Portable> for Recording {
    fn from(Portable { format, packets, samples, steady }: Portable) -> Self {
        let start = Instant::now();
        let sample = |(number, size, times): (u32, u16, [u64; 4])| {
            let [sent, received, held, acked] = times.map(Duration::from_nanos);
            let mut sample =
                Sample::new(number.into(), size.into(), start + sent, received, start + acked);
            sample.held = held;
            sample
        };
        let mut samples = Vec::from_iter(samples.into_iter().map(sample));
        samples.sort_by_key(|sample| sample.packet_number);
        samples.dedup_by_key(|sample| sample.packet_number);
        Self { label: "probe", format: named(&format), start, packets, samples, steady }
    }
}

pub(crate) struct Recorder {
    recording: Recording,
    feed: Feed,
    trace: Option<Feed<Traced>>,
    /// How many more received packets are kept. Each one sent adds one, so a server cannot fill memory.
    credit: usize,
}

impl Recorder {
    /// Without `traced`, only samples are kept.
    pub(crate) fn start(
        connection: &Connection,
        label: &'static str,
        traced: bool,
    ) -> Result<Self> {
        let (format, start) = (connection.peer_ack_format().unwrap_or_default(), Instant::now());
        Ok(Self {
            recording: Recording {
                label,
                format,
                start,
                packets: Vec::new(),
                samples: Vec::new(),
                steady: None,
            },
            feed: connection.feed(MAX_PACKETS).context("the connection has no feed")?,
            trace: traced.then(|| connection.trace(MAX_PACKETS)).flatten(),
            credit: 1000,
        })
    }

    /// The same `times`, as since the start.
    pub(crate) fn span(&self, times: &Range<Instant>) -> Range<Duration> {
        times.start - self.recording.start..times.end - self.recording.start
    }

    pub(crate) fn so_far(&mut self) -> &Recording {
        self.samples();
        &self.recording
    }

    pub(crate) fn samples(&mut self) -> &[Sample] {
        while let Some(packet) = self.trace.as_mut().and_then(Feed::try_next) {
            if let Some(credit) = self.credit.checked_add_signed(if packet.sent { 1 } else { -1 }) {
                self.credit = credit;
                let Traced { sent, packet_number, size, elicits_ack, frames, .. } = packet;
                let format = packet.format.map(|(format, tick)| (format.name().into(), tick.get()));
                let time = packet.time - self.recording.start;
                let packet =
                    Packet { sent, time, packet_number, size, elicits_ack, frames, format };
                self.recording.packets.push(packet);
            }
        }
        let samples = &mut self.recording.samples;
        while let Some(sample) = self.feed.try_next() {
            samples.insert(
                samples.partition_point(|other| other.packet_number < sample.packet_number),
                sample,
            );
        }
        samples
    }

    pub(crate) fn finish(mut self) -> Recording {
        self.samples();
        self.recording
    }
}
