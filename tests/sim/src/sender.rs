//! The senders that are judged on a drawn path, and what is good for the user of each.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use quicstamp_testbed::{Link, Path, Usage};

use crate::population::{Draw, WayBack, between};
use crate::source::FRAME_TIME;
use crate::{Control, Message, Sim, Source, mbit, secs};

/// The time that is judged.
const JUDGED: Range<Duration> = Duration::from_secs(10)..Duration::from_secs(40);

/// A message that has not arrived this long after that counts as arriving then.
const OVERTIME: Duration = Duration::from_secs(3);

/// The length of a response to a poll.
const SMALL: u64 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// It always has data.
    Upload,
    /// An encoder at the target rate, with key frames, in datagrams.
    Video,
    /// A server that gives large responses, with silence or with polls between them.
    Requests,
    /// Both ends of each connection always have data.
    TwoWay,
}

/// What a sender got on a path. Where several flows or directions are judged, it is the worst of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// The share of what the link offered while it was there.
    pub used: f64,
    /// What the smallest flow got, as a part of an equal share.
    pub smallest_share: f64,
    /// The share of the packets that the link dropped.
    pub dropped: f64,
    /// The p95 of the queueing. For video, that of a frame's delay beyond the path's own.
    pub delay: Duration,
    /// The mean time to the last byte of the small and of the large responses.
    pub response_times: [Duration; 2],
}

impl Sender {
    pub const ALL: [Self; 4] = [Self::Upload, Self::Video, Self::Requests, Self::TwoWay];

    /// All flows have this sender. They start a second apart, and a tenth of their stamps is missing.
    pub fn start(self, draw: &Draw, control: Control) -> Sim {
        let mut sim = Sim::new(draw.path());
        let has_no_link_back = matches!(draw.way_back, WayBack::Clean | WayBack::Sawtooth { .. });
        if self == Self::TwoWay && has_no_link_back {
            sim.path.down.link = draw.steady_link(draw.megabits);
        }
        let random = &mut Rng::with_seed(!draw.seed);
        for index in 0..draw.flows {
            sim.run(index as f64);
            match self {
                Self::Upload => _ = sim.add(control),
                Self::Video => sim.add(control).source = video(random),
                Self::Requests => sim.add(control).source = responses(draw, random),
                Self::TwoWay => _ = sim.add_two_way(control),
            }
        }
        sim.flows.iter_mut().for_each(|flow| flow.missing = 0.1);
        sim
    }

    pub fn run(self, draw: &Draw, control: Control) -> Outcome {
        let mut sim = self.start(draw, control);
        let has_messages = matches!(self, Self::Video | Self::Requests);
        sim.run((JUDGED.end + OVERTIME * u32::from(has_messages)).as_secs_f64());
        let up = Outcome::of(&sim.path.up.link, &sim.path);
        match self {
            Self::Upload => up,
            Self::Video => Outcome { delay: frame_delay(&sim, draw), ..up },
            Self::Requests => Outcome { response_times: response_times(&sim), ..up },
            Self::TwoWay => up.worst(Outcome::of(&sim.path.down.link, &sim.path)),
        }
    }

    /// Whether the user is well served by `ours`, on a path that gives this sender `cubic` with CUBIC.
    pub fn is_good(self, draw: &Draw, ours: &Outcome, cubic: &Outcome) -> bool {
        let (used, delay) = match self {
            Self::Upload => (0.8, 0.08),
            Self::Video => (0.6, 0.2),
            Self::TwoWay => (0.5, 0.1),
            Self::Requests => {
                let rtt = secs(draw.rtt * draw.rtt_spread);
                let mut pairs = ours.response_times.into_iter().zip(cubic.response_times);
                return pairs.all(|(ours, cubic)| ours <= cubic.mul_f64(1.1) + rtt);
            }
        };
        ours.used >= used
            && ours.delay <= secs(delay)
            // Many flows on a slow link overflow it even with the least window that QUIC allows.
            && ours.dropped <= cubic.dropped.max(0.05)
            && ours.smallest_share >= 1.0 / 3.0
    }

    /// Whether `ours` is under half of what CUBIC gives this sender.
    pub fn is_starved(self, ours: &Outcome, cubic: &Outcome) -> bool {
        match self {
            Self::Requests => {
                let mut pairs = ours.response_times.into_iter().zip(cubic.response_times);
                pairs.any(|(ours, cubic)| ours > 2 * cubic)
            }
            _ => ours.used < cubic.used / 2.0,
        }
    }
}

impl Outcome {
    fn of(link: &Link, path: &Path) -> Self {
        let Usage { used, shares, p95, loss, .. } = link.usage(JUDGED);
        let offered = |span: &Range<Duration>| {
            let [start, end] = [span.start, span.end].map(|it| it.clamp(JUDGED.start, JUDGED.end));
            (link.capacity.bytes_until(end) - link.capacity.bytes_until(start)) as f64
        };
        let away = path.outages.iter().map(offered).sum::<f64>() / offered(&JUDGED);
        let smallest = shares.iter().copied().fold(used, f64::min);
        Self {
            used: used / (1.0 - away),
            smallest_share: smallest * path.extra_rtts.len() as f64 / used,
            dropped: loss,
            delay: p95,
            response_times: Default::default(),
        }
    }

    fn worst(self, other: Self) -> Self {
        Self {
            used: self.used.min(other.used),
            smallest_share: self.smallest_share.min(other.smallest_share),
            dropped: self.dropped.max(other.dropped),
            delay: self.delay.max(other.delay),
            ..self
        }
    }

    /// What is good for an upload on the narrow population: use and queueing alone.
    pub fn is_full_and_short(&self) -> bool {
        self.used >= 0.8 && self.delay <= secs(0.08)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [small, large] = self.response_times.map(|time| time.as_millis());
        if large > 0 {
            return write!(f, "{small} and {large} ms");
        }
        write!(f, "{:.0}%, {} ms", self.used * 100.0, self.delay.as_millis())?;
        if self.dropped >= 0.01 {
            write!(f, ", {:.0}% dropped", self.dropped * 100.0)?;
        }
        if self.smallest_share < 0.5 {
            write!(f, ", {:.2} of a share", self.smallest_share)?;
        }
        Ok(())
    }
}

/// Every 1 to 4 s a key frame is two to five times as large as the others. The mean is the target rate.
fn video(random: &mut Rng) -> Source {
    let interval = random.usize(30..=120);
    let key_size = between(random, 2.0, 5.0);
    let usual_size = interval as f64 / (interval as f64 - 1.0 + key_size);
    let size = move |frame: usize, rate: quicstamp_proto::Rate| {
        let size = usual_size * if frame.is_multiple_of(interval) { key_size } else { 1.0 };
        rate.bytes_in(FRAME_TIME.mul_f64(size))
    };
    Source::encoder(FRAME_TIME, size).in_datagrams()
}

/// A large response takes 0.02 to 1 s of the link, and has the time for that twice over. Then come 0.1
/// to 2 s of silence, or of polls. The times are fixed, so every controller meets the same troubles.
fn responses(draw: &Draw, random: &mut Rng) -> Source {
    let poll_period = draw.rtt.max(0.02);
    let mut responses = Vec::new();
    let mut time = 0.0;
    while time < JUDGED.end.as_secs_f64() {
        let link_time = between(random, 0.02, 1.0);
        let allowed = 2.0 * link_time * draw.flows as f64 + 4.0 * draw.rtt;
        responses.push((mbit(draw.megabits).bytes_in(secs(link_time)), secs(allowed)));
        let pause = between(random, 0.1, 2.0);
        let polls = if random.bool() { (pause / poll_period).ceil() as usize } else { 1 };
        responses.extend(std::iter::repeat_n((SMALL, secs(pause / polls as f64)), polls));
        time += allowed + pause;
    }
    Source::responses(responses)
}

/// The judged messages, each with its flow's number and the time to its last byte.
fn messages(sim: &Sim) -> impl Iterator<Item = (usize, &Message, Duration)> {
    sim.flows.iter().flat_map(move |flow| {
        let judged = flow.source.messages.iter().filter(|message| JUDGED.contains(&message.made));
        judged.map(move |it| (flow.connection, it, it.delay().unwrap_or(sim.now - it.made)))
    })
}

/// No controller can deliver frames in an outage, so those of the second after it are left out too.
fn frame_delay(sim: &Sim, draw: &Draw) -> Duration {
    let is_in_outage = |time: Duration| {
        sim.path.outages.iter().any(|away| (away.start..away.end + secs(1.0)).contains(&time))
    };
    let frames = messages(sim).filter(|(_, frame, _)| !is_in_outage(frame.made));
    let mut delays = Vec::from_iter(frames.map(|(flow, frame, delay)| {
        let growth = draw.growth.filter(|growth| frame.made >= secs(growth.at));
        let own = sim.path.rtt_of(flow) / 2 + secs(growth.map_or(0.0, |growth| growth.by));
        delay.saturating_sub(own)
    }));
    delays.sort_unstable();
    delays[delays.len() * 95 / 100]
}

/// From the request, which takes half a round trip to get to the server.
fn response_times(sim: &Sim) -> [Duration; 2] {
    [true, false].map(|is_small| {
        let responses = messages(sim).filter(|(_, it, _)| (it.len == SMALL) == is_small);
        let times =
            Vec::from_iter(responses.map(|(flow, _, time)| time + sim.path.rtt_of(flow) / 2));
        times.iter().sum::<Duration>() / times.len().max(1) as u32
    })
}
