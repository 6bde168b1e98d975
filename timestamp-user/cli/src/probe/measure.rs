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

static ZEROS: [u8; 1200] = [0; _];

pub(super) struct Measured {
    pub(super) recording: Recording,
    /// Those of the trickle, which builds no queue of its own.
    pub(super) steady: Vec<Sample>,
    pub(super) capacity: Result<Rate, Unknown>,
    pub(super) available: Result<Rate, Unknown>,
    pub(super) stats: quinn::ConnectionStats,
    pub(super) implausible: u64,
    pub(super) server: Option<Stamped>,
    /// The address that was dialled.
    pub(super) address: std::net::SocketAddr,
}

pub(super) async fn measure(
    connection: &Connection,
    (duration, max_rate): (Duration, Rate),
) -> Result<Measured> {
    let len = connection
        .safe_datagram_size()
        .context("the server takes no QUIC datagrams")?
        .min(ZEROS.len());
    // UDP, IP and Ethernet.
    let overhead = if connection.remote_address().ip().to_canonical().is_ipv4() { 42 } else { 62 };
    let size = len + QUIC_OVERHEAD + overhead;
    let least_gap = max_rate.time_for(size as u64);
    let mut prober = Prober::new(connection, duration)?;

    let end = prober.begin("delay", 0.3);
    let count = (end - Instant::now()).div_duration_f64(STEADY_GAP) as u32;
    let trickle =
        prober.send((0..count).map(|index| STEADY_GAP * index), STEADY_LEN, Duration::ZERO).await?;
    prober.rest().await;

    let end = prober.begin("capacity", 0.5);
    let mut trains = Vec::new();
    while Instant::now() < end {
        trains.push(prober.send((0..TRAIN_PACKETS).map(|_| Duration::ZERO), len, least_gap).await?);
        prober.rest().await;
    }
    let mut capacity = Capacity::new(overhead);
    trains.iter().for_each(|train| capacity.add_train(prober.samples(train)));
    let capacity = capacity.estimate();

    let mut available = capacity;
    if let Ok(capacity) = capacity {
        let end = prober.begin("available bandwidth", 1.0);
        let mut estimator = AvailableBandwidth::new(capacity, overhead);
        let length = chirp(capacity, size).last().unwrap_or_default();
        while Instant::now() + length < end {
            let sent = prober.send(chirp(capacity, size), len, least_gap).await?;
            prober.rest().await;
            estimator.add_chirp(prober.samples(&sent));
            sleep_until((sent.end + length / 2).min(end).into()).await;
        }
        available = estimator.estimate();
    }

    // The answer also acknowledges the last packets, or shows them lost.
    let server = timeout(PATIENCE, service::stamped(connection)).await.ok().and_then(Result::ok);
    prober.rest().await;
    prober.check()?;
    let steady = prober.samples(&trickle).to_vec();
    Ok(Measured {
        steady,
        recording: prober.recorder.finish(),
        capacity,
        available,
        stats: connection.stats(),
        implausible: connection.timestamp_stats().unwrap_or_default().implausible,
        server,
        address: connection.remote_address(),
    })
}

struct Prober<'a> {
    connection: &'a Connection,
    recorder: Recorder,
    progress: ProgressBar,
    start: Instant,
    duration: Duration,
    /// When the last burst was sent.
    last: Range<Instant>,
}

impl<'a> Prober<'a> {
    fn new(connection: &'a Connection, duration: Duration) -> Result<Self> {
        let style = ProgressStyle::with_template("{bar:30} {percent:>3}%  {msg}")?;
        let progress = ProgressBar::new(duration.as_millis() as u64)
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        let (recorder, start) = (Recorder::start(connection, "probe", true)?, Instant::now());
        Ok(Self { connection, recorder, progress, start, duration, last: start..start })
    }

    /// Returns the end of a phase that lasts to `share` of the whole.
    fn begin(&self, phase: &str, share: f64) -> Instant {
        if self.progress.is_hidden() {
            log::info!("measuring {phase}");
        }
        self.progress.set_message(format!("measuring {phase}"));
        self.start + self.duration.mul_f64(share)
    }

    fn check(&self) -> Result<()> {
        let reason =
            self.connection.close_reason().map(|reason| crate::output::plain(&reason.to_string()));
        reason.map_or(Ok(()), |reason| {
            Err(anyhow::anyhow!("the connection to the server was lost: {reason}"))
        })
    }

    /// Sends a datagram of `len` bytes at each of `times` from now, and returns from when to when.
    async fn send(
        &mut self,
        times: impl Iterator<Item = Duration>,
        len: usize,
        least_gap: Duration,
    ) -> Result<Range<Instant>> {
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
            if let Err(error) = self.connection.send_datagram(Bytes::from_static(&ZEROS[..len])) {
                return self.check().and(Err(error.into()));
            }
            tokio::task::yield_now().await;
        }
        // The last packet has surely been encrypted by then.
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
