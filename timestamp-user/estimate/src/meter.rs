//! Measures a path from the sender's side, for a later connection and for the peer.

use std::time::{Duration, Instant};

use quicstamp_proto::path_data::{Permille, Statistic};
use quicstamp_proto::{Rate, Sample};

use crate::Saved;

/// A connection that has delivered less knows too little to replace what is saved.
const MIN_DELIVERED: u64 = 64_000;

/// A rate over less time than this shows bursts, not the path.
const MIN_SPAN: Duration = Duration::from_millis(10);

/// A peak is the highest of the last one or two sets of measurements. A set ends with so many, or at
/// this age.
const PEAK_SET: (u32, Duration) = (50, Duration::from_secs(300));

/// What a congestion controller has seen since the last ACK.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// When this ACK was processed.
    pub now: Instant,
    /// Bytes sent.
    pub sent: u64,
    /// Bytes acknowledged.
    pub acked: u64,
    /// Bytes declared lost.
    pub lost: u64,
    /// The application's bytes among those acknowledged.
    pub delivered: u64,
    /// The newest RTT, less the ACK Delay.
    pub rtt: Duration,
    /// The smoothed RTT before this ACK.
    pub smoothed_rtt: Duration,
    /// The least RTT of the connection.
    pub min_rtt: Duration,
    /// The congestion window.
    pub window: u64,
    /// The bytes that are still in flight.
    pub in_flight: u64,
    /// Whether the controller is in slow start, if it has one.
    pub slow_start: Option<bool>,
    /// Whether the application has had too little to send.
    pub app_limited: bool,
}

impl Progress {
    /// Nothing yet.
    pub const fn new(now: Instant) -> Self {
        Self {
            now,
            sent: 0,
            acked: 0,
            lost: 0,
            delivered: 0,
            rtt: Duration::ZERO,
            smoothed_rtt: Duration::ZERO,
            min_rtt: Duration::MAX,
            window: 0,
            in_flight: 0,
            slow_start: None,
            app_limited: false,
        }
    }
}

/// Bytes over spans of one clock.
#[derive(Clone, Debug, Default)]
struct Gauge {
    start: Option<Duration>,
    bytes: u64,
    total: u64,
}

impl Gauge {
    fn add(&mut self, time: Duration, bytes: u64, span: Duration) -> Option<Rate> {
        self.total += bytes;
        // The bytes that open a span came before it, and so did those that are reported late.
        self.bytes += if self.start.is_some_and(|start| start <= time) { bytes } else { 0 };
        let elapsed = time.saturating_sub(*self.start.get_or_insert(time));
        (elapsed >= span.max(MIN_SPAN)).then(|| {
            self.start = Some(time);
            Rate::of(std::mem::take(&mut self.bytes), elapsed)
        })
    }
}

/// Sums and extremes since the last report.
#[derive(Clone, Debug)]
struct Period {
    start: Instant,
    /// Its bytes are sums, its window and flight the largest, and its `min_rtt` the period's.
    totals: Progress,
    latest_rate: Option<Rate>,
    max_rate: Option<Rate>,
}

impl Period {
    const fn new(start: Instant) -> Self {
        Self { start, totals: Progress::new(start), latest_rate: None, max_rate: None }
    }
}

/// Finds a path's bandwidth and RTT, and the statistics of congestion data.
///
/// The bandwidth is the rate at which packets *arrived*, as long as the peer stamps most of them.
/// Otherwise it is the rate of ACKs, which bunch, and so takes a whole RTT to measure.
#[derive(Clone, Debug)]
pub struct PathMeter {
    origin: Instant,
    last: Progress,
    period: Period,
    arrivals: Gauge,
    acks: Gauge,
    rtt_variance: Option<Duration>,
    /// Of the last set of measurements and of this one.
    peaks: [Rate; 2],
    /// This set's count, and its start.
    set: (u32, Instant),
    /// The highest rate of ACKs over a whole RTT, which no timestamp can raise.
    proven: Rate,
}

impl PathMeter {
    /// A meter for a path that is new at `now`.
    pub fn new(now: Instant) -> Self {
        Self {
            origin: now,
            last: Progress::new(now),
            period: Period::new(now),
            arrivals: Gauge::default(),
            acks: Gauge::default(),
            rtt_variance: None,
            peaks: Default::default(),
            set: (0, now),
            proven: Rate::default(),
        }
    }

    /// Takes a sample from a format that stamps every packet.
    pub fn on_sample(&mut self, sample: &Sample) {
        let rate = self.arrivals.add(sample.received, sample.size as u64, self.last.min_rtt / 4);
        rate.filter(|_| self.is_stamped()).into_iter().for_each(|rate| self.measured(rate));
    }

    /// Takes what the controller has learned from an ACK that acknowledged something new.
    pub fn on_progress(&mut self, progress: &Progress) {
        self.last = *progress;
        let deviation = progress.smoothed_rtt.abs_diff(progress.rtt);
        let first = progress.rtt / 2;
        self.rtt_variance = Some(self.rtt_variance.map_or(first, |old| (old * 3 + deviation) / 4));

        let totals = &mut self.period.totals;
        totals.sent += progress.sent;
        totals.acked += progress.acked;
        totals.lost += progress.lost;
        totals.delivered += progress.delivered;
        totals.min_rtt = totals.min_rtt.min(progress.rtt);
        totals.window = totals.window.max(progress.window);
        totals.in_flight = totals.in_flight.max(progress.in_flight + progress.acked);

        let rate = self.acks.add(progress.now - self.origin, progress.acked, progress.min_rtt);
        let so_far = Rate::of(self.acks.bytes, progress.min_rtt.max(MIN_SPAN));
        self.proven = self.proven.max(rate.unwrap_or(so_far));
        rate.filter(|_| !self.is_stamped()).into_iter().for_each(|rate| self.measured(rate));

        let age = progress.now - self.set.1;
        if self.set.0 >= PEAK_SET.0 || age > PEAK_SET.1 {
            let last = if age > 2 * PEAK_SET.1 { Rate::default() } else { self.peaks[1] };
            (self.peaks, self.set) = ([last, Rate::default()], (0, progress.now));
        }
    }

    fn is_stamped(&self) -> bool {
        self.arrivals.total * 5 >= self.acks.total * 4
    }

    fn measured(&mut self, rate: Rate) {
        self.period.latest_rate = Some(rate);
        self.period.max_rate = self.period.max_rate.max(Some(rate));
        self.peaks[1] = self.peaks[1].max(rate);
        // A sender with too little to send does not show that the path has shrunk.
        self.set.0 += u32::from(!self.last.app_limited);
    }

    /// What a later connection could resume from, once there is enough to go by.
    pub fn saved(&self) -> Option<Saved> {
        // A jump is to half of this, and so never past what has been acknowledged in one RTT.
        let limit = Rate::from_bps(self.proven.bps().saturating_mul(2));
        let bandwidth = self.peaks[0].max(self.peaks[1]).min(limit);
        let known = self.acks.total >= MIN_DELIVERED && bandwidth > Rate::default();
        known.then_some(Saved::new(bandwidth, self.last.min_rtt))
    }

    /// Whether application data was delivered in this period, and it has lasted `interval` and an RTT.
    pub fn is_due(&self, interval: Duration) -> bool {
        let elapsed = self.last.now - self.period.start;
        self.period.totals.delivered > 0 && elapsed >= interval.max(self.last.min_rtt)
    }

    /// Ends the period, and returns the statistics that were measured in it, and no others.
    pub fn report(&mut self) -> Vec<Statistic> {
        let Period { start, totals, latest_rate, max_rate } =
            std::mem::replace(&mut self.period, Period::new(self.last.now));
        let elapsed = self.last.now - start;
        let rate = |bytes| (!elapsed.is_zero()).then(|| Rate::of(bytes, elapsed));
        let statistics = [
            self.last.slow_start.map(Statistic::SlowStart),
            Some(Statistic::MaxCongestionWindow(totals.window)),
            Some(Statistic::MaxInFlight(totals.in_flight)),
            Some(Statistic::SmoothedRtt(self.last.smoothed_rtt)),
            Some(Statistic::MinRtt(totals.min_rtt)),
            self.rtt_variance.map(Statistic::RttVariance),
            latest_rate.map(Statistic::LatestBandwidth),
            max_rate.map(Statistic::MaxBandwidth),
            rate(totals.delivered).map(Statistic::Throughput),
            rate(totals.sent).map(Statistic::SendRate),
            rate(totals.acked).map(Statistic::ReceiveRate),
            Permille::of(totals.lost, totals.lost + totals.acked).map(Statistic::LossRate),
        ];
        statistics.into_iter().flatten().filter(|_| totals.acked > 0).collect()
    }
}
