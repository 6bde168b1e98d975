//! What an application has to send. All of it is sent again until it has arrived.

use std::collections::VecDeque;
use std::time::Duration;

use quicstamp_proto::Rate;

use crate::PACKET;

/// A packet's header, its frame's header and its tag.
const OVERHEAD: u64 = 32;

/// The bytes of an encoder's frame, given its number and the target rate.
type Encoder = Box<dyn FnMut(usize, Rate) -> u64>;

/// What one packet carries.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    /// None if nobody cares about it any more.
    frame: Option<usize>,
    len: u64,
}

impl Part {
    /// A probe with nothing in it.
    pub(crate) const PING: Self = Self { frame: None, len: 0 };

    pub(crate) const fn emptied(self) -> Self {
        Self { frame: None, ..self }
    }

    pub(crate) const fn size(self) -> u64 {
        self.len + OVERHEAD
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Frame {
    pub captured: Duration,
    pub rate: Rate,
    missing: u64,
    last_byte: Duration,
}

impl Frame {
    /// From its capture to its last byte's arrival, if all of it has got through.
    pub fn delay(&self) -> Option<Duration> {
        (self.missing == 0).then(|| self.last_byte - self.captured)
    }
}

pub struct Source {
    pub frames: Vec<Frame>,
    waiting: VecDeque<Part>,
    /// With the time between frames.
    encoder: Option<(Duration, Encoder)>,
    next: Duration,
}

impl Source {
    /// So many bytes at once.
    pub fn upload(len: u64) -> Self {
        let mut source = Self::encoder(Duration::ZERO, |_, _| 0);
        source.encoder = None;
        source.add(Duration::ZERO, Rate::default(), len);
        source
    }

    pub fn endless() -> Self {
        Self::upload(1 << 60)
    }

    pub fn encoder(period: Duration, size: impl FnMut(usize, Rate) -> u64 + 'static) -> Self {
        let encoder = Some((period, Box::new(size) as Encoder));
        Self { frames: Vec::new(), waiting: VecDeque::new(), encoder, next: Duration::ZERO }
    }

    /// 30 frames a second, each as large as the target rate allows.
    pub fn video() -> Self {
        let period = Duration::from_secs(1) / 30;
        Self::encoder(period, move |_, rate| rate.bytes_in(period))
    }

    pub fn backlog(&self) -> u64 {
        self.waiting.iter().map(|part| part.len).sum()
    }

    pub(crate) fn next_event(&self) -> Option<Duration> {
        self.encoder.as_ref().map(|_| self.next)
    }

    pub(crate) fn step(&mut self, now: Duration, rate: impl FnOnce() -> Rate) {
        if let Some((period, size)) = self.encoder.as_mut().filter(|_| self.next <= now) {
            let rate = rate();
            let len = size(self.frames.len(), rate);
            self.next = now + *period;
            self.add(now, rate, len);
        }
    }

    fn add(&mut self, captured: Duration, rate: Rate, len: u64) {
        self.waiting.extend((len > 0).then_some(Part { frame: Some(self.frames.len()), len }));
        self.frames.push(Frame { captured, rate, missing: len, last_byte: captured });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(crate) fn take(&mut self) -> Option<Part> {
        let first = self.waiting.front_mut()?;
        let part = Part { len: first.len.min(PACKET - OVERHEAD), ..*first };
        first.len -= part.len;
        self.waiting.pop_front_if(|first| first.len == 0);
        Some(part)
    }

    pub(crate) fn on_acked(&mut self, part: Part, arrived: Duration) {
        if let Some(frame) = part.frame.map(|index| &mut self.frames[index]) {
            frame.missing -= part.len;
            frame.last_byte = frame.last_byte.max(arrived);
        }
    }

    pub(crate) fn on_lost(&mut self, part: Part) {
        if part.frame.is_some() {
            self.waiting.push_front(part);
        }
    }
}
