//! An application and its path.

use std::time::Duration;

use fastrand::Rng;
use quicstamp_quic::Rate;

/// About the most that a drawn case sends each way.
const BYTES: f64 = 1e6;

/// What both runs have in common. In each pair the client comes first.
#[derive(Clone, Debug)]
pub struct Case {
    /// Of the link that each end sends on.
    pub rates: [Rate; 2],
    /// Without queues.
    pub rtt: Duration,
    /// How long a full queue takes to drain.
    pub queue: Duration,
    /// The share of the packets that is lost by chance.
    pub loss: f64,
    /// The longest UDP payload that passes.
    pub mtu: usize,
    /// The most datagrams that a socket takes in one call.
    pub segments: usize,
    /// From the handshake to the start of the application.
    pub pause: Duration,
    /// How long the application sends.
    pub duration: Duration,
    /// What each end sends.
    pub mixes: [Mix; 2],
}

/// What one end sends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mix {
    /// On one stream.
    pub stream: Option<Stream>,
    /// Beside it.
    pub datagrams: Option<Datagrams>,
}

/// `count` writes of `len` bytes, spread evenly over the case's duration.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// Of one write.
    pub len: usize,
    /// One is a bulk transfer.
    pub count: u32,
}

/// `count` bursts, spread evenly over the case's duration.
#[derive(Clone, Copy, Debug)]
pub struct Datagrams {
    /// Of each.
    pub size: Size,
    /// How many are sent at once.
    pub burst: u32,
    /// Of bursts.
    pub count: u32,
}

/// The size of a datagram. None is longer than the connection allows at that moment.
#[derive(Clone, Copy, Debug)]
pub enum Size {
    /// So many bytes.
    Bytes(usize),
    /// So many bytes less than is allowed.
    BelowMax(usize),
    /// Any, and another each time.
    Varied,
}

impl Size {
    /// A datagram begins with the time at which it was sent.
    pub(crate) const LEAST: usize = 8;

    pub(crate) fn bytes(self, max: usize, random: &mut Rng) -> usize {
        match self {
            Self::Bytes(len) => len.min(max),
            Self::BelowMax(less) => max - less,
            Self::Varied => random.usize(Self::LEAST..=max),
        }
    }
}

/// Evenly on a logarithmic scale.
fn between(random: &mut Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

impl Case {
    /// The case of `seed`.
    pub fn draw(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let rates = [(); 2].map(|()| between(random, 1e6, 100e6));
        let rtt = Duration::from_secs_f64(between(random, 0.002, 0.2));
        let seconds = between(random, 0.5, 3.0);
        Self {
            rates: rates.map(|rate| Rate::from_bps(rate as u64)),
            rtt,
            queue: Duration::from_secs_f64(between(random, 0.01, 0.3)),
            loss: if random.bool() { 0.0 } else { between(random, 0.001, 0.03) },
            mtu: [1500, 1500, 1500, random.usize(1200..1452)][random.usize(..4)],
            segments: [1, 10, 10][random.usize(..3)],
            pause: rtt * [0, 12, 12][random.usize(..3)],
            duration: Duration::from_secs_f64(seconds),
            mixes: rates.map(|rate| Mix::draw(random, (rate / 8.0 * seconds).min(BYTES))),
        }
    }
}

impl Mix {
    /// `bytes` would fill the link for the whole duration, or are enough.
    fn draw(random: &mut Rng, bytes: f64) -> Self {
        let len = [random.usize(1..3000), random.usize(1330..1430)][random.usize(..2)];
        let count = (bytes * random.f64() / 4.0 / len as f64).clamp(2.0, 300.0) as u32;
        let bulk = Some(Stream { len: bytes as usize, count: 1 });
        let stream = [None, bulk, bulk, Some(Stream { len, count })][random.usize(..4)];

        let len = [random.usize(Size::LEAST..1000), random.usize(1000..1420)][random.usize(..2)];
        let near = Size::BelowMax([0, random.usize(..40)][random.usize(..2)]);
        let (size, len) = [(Size::Bytes(len), len), (Size::Bytes(len), len), (near, 1400)]
            .get(random.usize(..4))
            .map_or((Size::Varied, 700), |&chosen| chosen);
        let burst = [1, 1, random.u32(2..30)][random.usize(..3)];
        let total = (bytes * (0.05 + 0.65 * random.f64()) / (len + 40) as f64).min(600.0) as u32;
        let datagrams = Datagrams { size, burst, count: (total / burst).max(1) };
        Self { stream, datagrams: (random.u8(..4) > 0).then_some(datagrams) }
    }
}
