//! What is sent, and when: a steady trickle for delay, trains for capacity, then chirps.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use quicstamp_quic::estimate::{AvailableBandwidth, Capacity, Unknown, chirp};
use quicstamp_quic::{Rate, Sample, Timestamps};
use quinn::Connection;
use tokio::time::{sleep, sleep_until, timeout};

use crate::client::PATIENCE;
use crate::export::{Recorder, Recording};
use crate::partial::{self, Partial};
use crate::service::{self, Stamped};

const STEADY_GAP: Duration = Duration::from_millis(10);
const STEADY_LEN: usize = 32;
const TRAIN_PACKETS: u32 = 32;

/// The least time from one train or chirp to the next.
const TRAIN_PERIOD: Duration = Duration::from_millis(100);

/// The longest that a peer may hold an ACK, and a margin.
const ACK_DELAY: Duration = Duration::from_millis(35);

/// tokio's timers are this coarse, so the end of each wait is spent yielding.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// A 1-RTT packet's header, frame header and tag, about.
const QUIC_OVERHEAD: usize = 30;

/// The estimators need so many trains, and so many chirps.
const MIN_TRIALS: usize = 3;

/// On a slow path, packets are made smaller until a chirp takes one part in so many of its phase.
const CHIRP_SHARE: u32 = 10;
const MIN_CHIRP_LEN: usize = 64;

static ZEROS: [u8; 1200] = [0; _];

pub(super) struct Measured {
    pub(super) recording: Recording,
    /// Those of the trickle, which builds no queue of its own.
    pub(super) steady: Vec<Sample>,
    pub(super) capacity: Result<Rate, NoRate>,
    pub(super) available: Result<Rate, NoRate>,
    pub(super) stats: quinn::ConnectionStats,
    pub(super) implausible: u64,
    pub(super) server: Option<Stamped>,
    /// The address that was dialled.
    pub(super) address: std::net::SocketAddr,
    pub(super) partial: Partial,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum NoRate {
    /// Too few trains or chirps were sent.
    TooShort,
    Unknown(Unknown),
}

impl NoRate {
    fn new(why: Unknown, trials: usize) -> Self {
        if trials < MIN_TRIALS { Self::TooShort } else { Self::Unknown(why) }
    }
}

pub(super) async fn measure(
    connection: &Connection,
    (duration, max_rate): (Duration, Rate),
) -> Result<Measured> {
    let mut prober = Prober::new(connection, duration, max_rate)?;
    let outcome = partial::while_connected(connection, prober.run()).await;
    let capacity = prober.capacity();
    Ok(Measured {
        steady: prober.samples(&prober.trickle.clone()).to_vec(),
        available: capacity.and_then(|capacity| prober.available(capacity)),
        capacity,
        stats: connection.stats(),
        implausible: connection.timestamp_stats().unwrap_or_default().implausible,
        server: prober.server,
        address: connection.remote_address(),
        partial: Partial::of(&outcome),
        recording: prober.recorder.finish(),
    })
}

/// All that it learns is in its fields, so it can be stopped at any moment.
struct Prober<'a> {
    connection: &'a Connection,
    recorder: Recorder,
    progress: ProgressBar,
    start: Instant,
    duration: Duration,
    max_rate: Rate,
    /// The most that a datagram may hold.
    len: usize,
    /// UDP, IP and Ethernet.
    overhead: usize,
    /// When the last burst was sent.
    last: Range<Instant>,
    trickle: Range<Instant>,
    trains: Vec<Range<Instant>>,
    chirps: Vec<Range<Instant>>,
    server: Option<Stamped>,
}

impl<'a> Prober<'a> {
    fn new(connection: &'a Connection, duration: Duration, max_rate: Rate) -> Result<Self> {
        let style = ProgressStyle::with_template("{bar:30} {percent:>3}%  {msg}")?;
        let progress = ProgressBar::new(duration.as_millis() as u64)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        let len = connection.safe_datagram_size().context("the server takes no QUIC datagrams")?;
        let (recorder, start) = (Recorder::start(connection, "probe", true)?, Instant::now());
        Ok(Self {
            connection,
            recorder,
            progress,
            start,
            duration,
            max_rate,
            len: len.min(ZEROS.len()),
            overhead: if connection.remote_address().ip().to_canonical().is_ipv4() {
                42
            } else {
                62
            },
            last: start..start,
            trickle: start..start + duration,
            trains: Vec::new(),
            chirps: Vec::new(),
            server: None,
        })
    }

    async fn run(&mut self) -> Result<()> {
        let end = self.begin("delay", 0.3);
        let count = (end - Instant::now()).div_duration_f64(STEADY_GAP) as u32;
        self.trickle = self.send((0..count).map(|index| STEADY_GAP * index), STEADY_LEN).await?;
        self.rest().await;

        // Without a capacity there are no chirps, so the first trains may take their time.
        let (end, last) = (self.begin("capacity", 0.5), self.start + self.duration);
        while Instant::now() < if self.trains.len() < MIN_TRIALS { last } else { end } {
            let train = self.send((0..TRAIN_PACKETS).map(|_| Duration::ZERO), self.len).await?;
            self.trains.push(train);
            self.rest().await;
        }
        if let Ok(capacity) = self.capacity() {
            self.send_chirps(capacity).await?;
        }

        // The answer also acknowledges the last packets, or shows them lost.
        let answer = timeout(PATIENCE, service::stamped(self.connection)).await;
        self.server = answer.ok().and_then(Result::ok);
        self.rest().await;
        Ok(())
    }

    async fn send_chirps(&mut self, capacity: Rate) -> Result<()> {
        let end = self.begin("available bandwidth", 1.0);
        let length = |size| chirp(capacity, size).last().unwrap_or_default();
        let (full, room) = (self.size(self.len), (end - Instant::now()) / CHIRP_SHARE);
        let size = (full as f64 * room.div_duration_f64(length(full))) as usize;
        let len = size.saturating_sub(self.size(0)).max(MIN_CHIRP_LEN).min(self.len);
        let size = self.size(len);
        while Instant::now() + length(size) < end {
            let sent = self.send(chirp(capacity, size), len).await?;
            self.chirps.push(sent.clone());
            self.rest().await;
            sleep_until((sent.end + length(size) / 2).min(end).into()).await;
        }
        Ok(())
    }

    fn capacity(&mut self) -> Result<Rate, NoRate> {
        let mut estimator = Capacity::new(self.overhead);
        self.trains.clone().iter().for_each(|train| estimator.add_train(self.samples(train)));
        estimator.estimate().map_err(|why| NoRate::new(why, self.trains.len()))
    }

    fn available(&mut self, capacity: Rate) -> Result<Rate, NoRate> {
        let mut estimator = AvailableBandwidth::new(capacity, self.overhead);
        self.chirps.clone().iter().for_each(|chirp| estimator.add_chirp(self.samples(chirp)));
        estimator.estimate().map_err(|why| NoRate::new(why, self.chirps.len()))
    }

    /// What a datagram of `len` bytes takes on the link.
    fn size(&self, len: usize) -> usize {
        len + QUIC_OVERHEAD + self.overhead
    }

    /// Returns the end of a phase that lasts to `share` of the whole.
    fn begin(&self, phase: &str, share: f64) -> Instant {
        if self.progress.is_hidden() {
            log::info!("measuring {phase}");
        }
        self.progress.set_message(format!("measuring {phase}"));
        self.start + self.duration.mul_f64(share)
    }

    /// Sends a datagram of `len` bytes at each of `times` from now, and returns from when to when.
    async fn send(
        &mut self,
        times: impl Iterator<Item = Duration>,
        len: usize,
    ) -> Result<Range<Instant>> {
        let least_gap = self.max_rate.time_for(self.size(len) as u64);
        let start = Instant::now();
        let mut earliest = start;
        for time in times {
            let due = (start + time).max(earliest);
            if due > Instant::now() + 2 * TIMER_SLACK {
                self.show_progress();
                sleep_until((due - TIMER_SLACK).into()).await;
            }
            while Instant::now() < due {
                tokio::task::yield_now().await;
            }
            earliest = Instant::now() + least_gap;
            self.connection.send_datagram(Bytes::from_static(&ZEROS[..len]))?;
            tokio::task::yield_now().await;
        }
        // The last packet has surely been sent by then.
        tokio::task::yield_now().await;
        self.last = start..Instant::now();
        Ok(self.last.clone())
    }

    /// Waits until the last burst has been acknowledged, and then as long again as that took.
    async fn rest(&mut self) {
        let (mut count, mut last_news) = (0, Instant::now());
        let burst = self.last.clone();
        while last_news.elapsed() < self.connection.rtt().min(PATIENCE / 5) + ACK_DELAY {
            sleep(Duration::from_millis(5)).await;
            let now = self.samples(&burst).len();
            if std::mem::replace(&mut count, now) != now {
                last_news = Instant::now();
            }
        }
        let spread = match self.samples(&burst) {
            [first, .., last] => {
                last.received.saturating_sub(first.received).saturating_sub(burst.end - burst.start)
            }
            _ => Duration::ZERO,
        };
        sleep_until((burst.start + TRAIN_PERIOD).max(last_news + spread.min(PATIENCE / 5)).into())
            .await;
        self.show_progress();
    }

    fn show_progress(&self) {
        self.progress.set_position(self.start.elapsed().as_millis() as u64);
    }

    fn samples(&mut self, sent: &Range<Instant>) -> &[Sample] {
        let samples = self.recorder.samples();
        let index = |time| samples.partition_point(|sample| sample.sent < time);
        &samples[index(sent.start)..index(sent.end)]
    }
}
