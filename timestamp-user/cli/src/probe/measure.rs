//! What is sent, and when: a steady trickle for delay, trains for capacity, then chirps.

use std::ops::{Range, RangeInclusive};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, ensure};
use bytes::Bytes;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use quicstamp_quic::estimate::{DelayEstimator, chirp};
use quicstamp_quic::{Rate, Sample, Timestamps};
use quinn::Connection;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, sleep_until};

use super::measured::{Bursts, MIN_TRIALS, Measured};
use crate::client::PATIENCE;
use crate::export::Recorder;
use crate::partial::{self, Partial};
use crate::progress::Second;
use crate::service::{self, Stamped};

/// What `--max-rate` can be, in bits a second.
pub(super) const RATES: RangeInclusive<u64> = 10_000..=100_000_000_000;

/// So many full packets show whether the path is slow, even behind a shaper's usual burst.
const SOUNDING: u32 = 6;

/// They are waited for until none has come for this long: one of them at 20 kbit/s.
const SOUNDING_SILENCE: Duration = Duration::from_millis(500);

/// The trickle takes at most one part in so many of a slow path, and a train of the run's time.
const TRICKLE_SHARE: u32 = 8;
const TRAIN_SHARE: u32 = 25;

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

/// On a slow path, packets are made smaller until a chirp takes one part in so many of its phase.
const CHIRP_SHARE: u32 = 10;
const MIN_LEN: usize = 64;

static ZEROS: [u8; 1200] = [0; _];

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(crate) duration: Duration,
    pub(super) max_bps: u64,
}

/// Probes by `plan`, until that is done or `stop` is. Progress is shown if it `is_watched`.
pub(crate) async fn measure(
    connection: &Connection,
    plan: Plan,
    stop: impl Future<Output = Error>,
    is_watched: bool,
    on_second: &(dyn Fn(Second) + Sync),
) -> Result<Measured> {
    let mut prober = Prober::new(connection, plan, is_watched, on_second)?;
    let outcome = partial::until(stop, prober.run()).await;
    let (mut recording, stats) = (prober.recorder.finish(), connection.stats());
    recording.steady = Some(prober.bursts.trickle.clone());
    Ok(Measured {
        recording,
        bursts: prober.bursts,
        bytes_sent: stats.udp_tx.bytes,
        lost_packets: stats.path.lost_packets,
        implausible: connection.timestamp_stats().unwrap_or_default().implausible,
        receiver: prober.receiver,
        partial: Partial::of(&outcome),
    })
}

/// All that it learns is in its fields, so it can be stopped at any moment.
struct Prober<'a> {
    connection: &'a Connection,
    recorder: Recorder,
    progress: Option<ProgressBar>,
    on_second: &'a (dyn Fn(Second) + Sync),
    /// The seconds and the samples that it has been told of, and the estimator of their delays.
    shown: (u64, usize, DelayEstimator),
    start: Instant,
    duration: Duration,
    max_rate: Rate,
    /// The most that a datagram may hold.
    len: usize,
    /// What the path takes over such a one, if that is long. Otherwise it is zero.
    slowness: Duration,
    /// When the last burst was sent.
    last: Range<Instant>,
    bursts: Bursts,
    receiver: Option<Stamped>,
}

impl<'a> Prober<'a> {
    fn new(
        connection: &'a Connection,
        Plan { duration, max_bps }: Plan,
        is_watched: bool,
        on_second: &'a (dyn Fn(Second) + Sync),
    ) -> Result<Self> {
        ensure!(RATES.contains(&max_bps), "the rate is out of range");
        let style = ProgressStyle::with_template("{bar:30} {percent:>3}%  {msg}")?;
        let progress = is_watched.then(|| {
            let bar = ProgressBar::new(duration.as_millis() as u64);
            bar.with_style(style).with_finish(ProgressFinish::AndClear)
        });
        let len = connection.safe_datagram_size().context("the peer takes no QUIC datagrams")?;
        let (recorder, start) = (Recorder::start(connection, "probe", true)?, Instant::now());
        let overhead =
            if connection.remote_address().ip().to_canonical().is_ipv4() { 42 } else { 62 };
        Ok(Self {
            connection,
            recorder,
            progress,
            on_second,
            shown: Default::default(),
            start,
            duration,
            max_rate: Rate::from_bps(max_bps),
            len: len.min(ZEROS.len()),
            slowness: Duration::ZERO,
            last: start..start,
            bursts: Bursts { overhead, ..Bursts::default() },
            receiver: None,
        })
    }

    async fn run(&mut self) -> Result<()> {
        self.sound().await?;
        self.start = Instant::now();

        let end = self.begin("delay", 0.3);
        let gap = STEADY_GAP.max(self.time_for(STEADY_LEN) * TRICKLE_SHARE);
        let count = (end - Instant::now()).div_duration_f64(gap) as u32;
        self.bursts.trickle = self.recorder.span(&(self.start..end));
        self.bursts.trickle = self.send((0..count).map(|index| gap * index), STEADY_LEN).await?;
        self.rest().await;

        // Without a capacity there are no chirps, so the first trains may take their time.
        let (end, last) = (self.begin("capacity", 0.5), self.start + self.duration);
        let len = self.len_within(self.duration / TRAIN_SHARE, self.slowness * TRAIN_PACKETS);
        while Instant::now() < if self.bursts.trains.len() < MIN_TRIALS { last } else { end } {
            let train = self.send((0..TRAIN_PACKETS).map(|_| Duration::ZERO), len).await?;
            self.bursts.trains.push(train);
            self.rest().await;
        }
        if let Ok(capacity) = self.bursts.capacity(self.recorder.so_far()) {
            self.send_chirps(capacity).await?;
        }

        // The answer also acknowledges the last packets, or shows them lost.
        self.receiver = service::stamped(self.connection).await;
        self.rest().await;
        Ok(())
    }

    /// Finds the [`slowness`](Self::slowness), and waits until the path is empty again.
    async fn sound(&mut self) -> Result<()> {
        let sent = self.send((0..SOUNDING).map(|_| Duration::ZERO), self.len).await?;
        self.await_samples(SOUNDING as usize, SOUNDING_SILENCE).await;
        let gaps = self.recorder.so_far().sent_in(&sent).array_windows().map(|[a, b]| {
            let (gap, sending) = (b.received.saturating_sub(a.received), b.sent - a.sent);
            let packets = (b.packet_number - a.packet_number).clamp(1, SOUNDING.into()) as u32;
            if gap > 2 * sending { gap / packets } else { Duration::ZERO }
        });
        // The first may pass in a shaper's burst, and any one may meet other traffic.
        self.slowness = gaps.rev().take(2).min().unwrap_or_default().min(SOUNDING_SILENCE);
        if !self.slowness.is_zero() {
            // quinn has taken the silence for loss, and sent more. That has passed once this has.
            for _ in 0..2 {
                self.send([Duration::ZERO].into_iter(), STEADY_LEN).await?;
                self.await_samples(1, SOUNDING * self.slowness + ACK_DELAY).await;
            }
            sleep(self.slowness).await;
        }
        Ok(())
    }

    async fn send_chirps(&mut self, capacity: Rate) -> Result<()> {
        let end = self.begin("available bandwidth", 1.0);
        let length = |size| chirp(capacity, size).last().unwrap_or_default();
        let len =
            self.len_within((end - Instant::now()) / CHIRP_SHARE, length(self.size(self.len)));
        let size = self.size(len);
        while Instant::now() + length(size) < end {
            let sent = self.send(chirp(capacity, size), len).await?;
            self.bursts.chirps.push(sent);
            self.rest().await;
            sleep_until((self.last.end + length(size) / 2).min(end).into()).await;
        }
        Ok(())
    }

    /// The length of datagrams with which a burst fits in `room`, if with full ones it takes `full`.
    fn len_within(&self, room: Duration, full: Duration) -> usize {
        let size = (self.size(self.len) as f64 * room.div_duration_f64(full)) as usize;
        size.saturating_sub(self.size(0)).max(MIN_LEN).min(self.len)
    }

    /// What a slow path takes over a datagram of `len` bytes.
    fn time_for(&self, len: usize) -> Duration {
        self.slowness.mul_f64(self.size(len) as f64 / self.size(self.len) as f64)
    }

    /// What a datagram of `len` bytes takes on the link.
    fn size(&self, len: usize) -> usize {
        len + QUIC_OVERHEAD + usize::from(self.bursts.overhead)
    }

    /// Returns the end of a phase that lasts to `share` of the whole.
    fn begin(&self, phase: &str, share: f64) -> Instant {
        match &self.progress {
            Some(bar) if bar.is_hidden() => log::info!("measuring {phase}"),
            Some(bar) => bar.set_message(format!("measuring {phase}")),
            None => {}
        }
        self.start + self.duration.mul_f64(share)
    }

    /// Sends a datagram of `len` bytes at each of `times` from now, and returns from when to when.
    async fn send(
        &mut self,
        times: impl Iterator<Item = Duration>,
        len: usize,
    ) -> Result<Range<Duration>> {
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
        Ok(self.recorder.span(&self.last))
    }

    /// Waits until the last burst has been acknowledged, and then as long again as that took.
    async fn rest(&mut self) {
        let last_news = self.await_samples(usize::MAX, ACK_DELAY + self.slowness).await;
        let burst = self.last.clone();
        let spread = match self.last_samples() {
            [first, .., last] => {
                last.received.saturating_sub(first.received).saturating_sub(burst.end - burst.start)
            }
            _ => Duration::ZERO,
        };
        sleep_until((burst.start + TRAIN_PERIOD).max(last_news + spread.min(PATIENCE / 5)).into())
            .await;
        self.show_progress();
    }

    /// Waits until the last burst has `most` samples, or none has come for a round trip and `silence`.
    /// Returns when the last one came.
    async fn await_samples(&mut self, most: usize, silence: Duration) -> Instant {
        let (mut count, mut last_news) = (0, Instant::now());
        while count < most
            && last_news.elapsed() < self.connection.rtt().min(PATIENCE / 5) + silence
        {
            sleep(Duration::from_millis(5)).await;
            let now = self.last_samples().len();
            if std::mem::replace(&mut count, now) != now {
                last_news = Instant::now();
            }
        }
        last_news
    }

    fn show_progress(&mut self) {
        let time = self.start.elapsed();
        self.progress.iter().for_each(|bar| bar.set_position(time.as_millis() as u64));
        let (second, shown, estimator) = &mut self.shown;
        let recording = self.recorder.so_far();
        let Range { start, end } = self.bursts.trickle;
        let trickle = recording.start + start..recording.start + end;
        while *second < recording.start.elapsed().as_secs() {
            *second += 1;
            let end = recording.start + Duration::from_secs(*second);
            let new = recording.samples[*shown..].iter().take_while(|sample| sample.acked < end);
            let new = Vec::from_iter(new.map(|sample| (sample, estimator.update(sample).queueing)));
            *shown += new.len();
            // A burst's delays are the probe's own doing.
            let steady = || new.iter().filter(|(one, _)| trickle.contains(&one.sent));
            let micros = |time: Duration| time.as_micros() as f64;
            (self.on_second)(Second {
                second: *second,
                samples: new.len() as u64,
                max_queueing_delay_us: steady().map(|&(_, delay)| delay).max().map(micros),
                rtt_us: steady().next_back().map(|(sample, _)| micros(sample.rtt())),
                ..Second::default()
            });
        }
    }

    fn last_samples(&mut self) -> &[Sample] {
        let sent = self.recorder.span(&self.last);
        self.recorder.so_far().sent_in(&sent)
    }
}
