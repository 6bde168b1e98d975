//! What an application has to send: messages, such as a file, a response or a video frame.

use std::collections::VecDeque;
use std::time::Duration;

use quicstamp_proto::Rate;

use crate::PACKET;

/// A packet's header, its frame's header and its tag.
const OVERHEAD: u64 = 32;

/// The time between video frames.
pub(crate) const FRAME_TIME: Duration = Duration::from_nanos(1_000_000_000 / 30);

/// Makes a message, given its number and the target rate.
type Application = Box<dyn FnMut(usize, Rate) -> Made>;

struct Made {
    len: u64,
    /// The time until the next message, if there is one.
    pause: Option<Duration>,
}

/// What one packet carries.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    /// None if nobody cares about it any more.
    message: Option<usize>,
    len: u64,
}

impl Part {
    /// A probe with nothing in it.
    pub(crate) const PING: Self = Self { message: None, len: 0 };

    pub(crate) const fn emptied(self) -> Self {
        Self { message: None, ..self }
    }

    pub(crate) const fn size(self) -> u64 {
        self.len + OVERHEAD
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub made: Duration,
    pub len: u64,
    /// The target rate when it was made.
    pub rate: Rate,
    /// The bytes that are neither acknowledged nor given up.
    missing: u64,
    last_byte: Duration,
}

impl Message {
    /// From its making to its last byte's arrival, unless some of it is still on its way.
    pub fn delay(&self) -> Option<Duration> {
        (self.missing == 0).then(|| self.last_byte - self.made)
    }
}

pub struct Source {
    pub messages: Vec<Message>,
    waiting: VecDeque<Part>,
    application: Application,
    /// When the next message is made.
    next: Option<Duration>,
    /// Whether lost bytes are sent again, as on a stream.
    is_reliable: bool,
}

impl Source {
    fn new(application: impl FnMut(usize, Rate) -> Made + 'static) -> Self {
        Self {
            messages: Vec::new(),
            waiting: VecDeque::new(),
            application: Box::new(application),
            next: Some(Duration::ZERO),
            is_reliable: true,
        }
    }

    /// So many bytes at once.
    pub fn upload(len: u64) -> Self {
        Self::new(move |_, _| Made { len, pause: None })
    }

    pub fn endless() -> Self {
        Self::upload(1 << 60)
    }

    /// Each response's length, with the time from its start to the next one's.
    pub fn responses(responses: Vec<(u64, Duration)>) -> Self {
        Self::new(move |number, _| {
            let (len, pause) = responses[number];
            Made { len, pause: (number + 1 < responses.len()).then_some(pause) }
        })
    }

    /// A frame in each `period`. `size` takes its number and the target rate.
    pub fn encoder(period: Duration, mut size: impl FnMut(usize, Rate) -> u64 + 'static) -> Self {
        Self::new(move |number, rate| Made { len: size(number, rate), pause: Some(period) })
    }

    /// 30 frames a second, each as large as the target rate allows.
    pub fn video() -> Self {
        Self::encoder(FRAME_TIME, |_, rate| rate.bytes_in(FRAME_TIME))
    }

    /// Sends the same in datagrams, so what is lost stays lost.
    #[must_use]
    pub fn in_datagrams(mut self) -> Self {
        self.is_reliable = false;
        self
    }

    pub fn backlog(&self) -> u64 {
        self.waiting.iter().map(|part| part.len).sum()
    }

    pub(crate) const fn next_event(&self) -> Option<Duration> {
        self.next
    }

    pub(crate) fn step(&mut self, now: Duration, rate: impl FnOnce() -> Rate) {
        if self.next.is_none_or(|next| next > now) {
            return;
        }
        let number = self.messages.len();
        let rate = rate();
        let Made { len, pause } = (self.application)(number, rate);
        self.next = pause.map(|pause| now + pause);
        self.waiting.extend((len > 0).then_some(Part { message: Some(number), len }));
        self.messages.push(Message { made: now, len, rate, missing: len, last_byte: now });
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
        if let Some(message) = part.message.map(|index| &mut self.messages[index]) {
            message.missing -= part.len;
            message.last_byte = message.last_byte.max(arrived);
        }
    }

    pub(crate) fn on_lost(&mut self, part: Part) {
        match part.message {
            Some(_) if self.is_reliable => self.waiting.push_front(part),
            Some(index) => self.messages[index].missing -= part.len,
            None => {}
        }
    }
}
