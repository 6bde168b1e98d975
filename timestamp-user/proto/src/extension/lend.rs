//! Lends the reserve back to the stack, so that no frame has to wait for it.
//!
//! An ACK that is written meanwhile stays plain. Its stamps are then *owed*, and go with a later one.

use std::time::{Duration, Instant};

use super::{Extension, Level};
use crate::codepoint::frame;
use crate::frame::Frame;

/// The default `max_ack_delay`, less the grain of a timer.
const ACK_TIMER: Duration = Duration::from_millis(23);

/// For so many frames of data, streams and datagrams both count as in use.
const MEMORY: u16 = 1024;

#[derive(Debug, Default)]
pub(super) struct Lending {
    /// Each counts down from [`MEMORY`] since the last frame of its kind was sent.
    streams: u16,
    datagrams: u16,
    /// The peer has changed when ACKs are due, so they cannot be foreseen.
    has_ack_frequency: bool,
    /// A packet has gone without the reserve since the last that elicited an ACK.
    pub(super) was_lent: bool,
    /// The packet that was received last is to be acknowledged at once.
    pub(super) prompt: bool,
}

impl Lending {
    #[inline]
    pub(super) fn on_sent(&mut self, frame: &Frame<'_>) {
        if frame.is_stream() {
            (self.streams, self.datagrams) = (MEMORY, self.datagrams.saturating_sub(1));
        } else if frame.is_datagram() {
            (self.streams, self.datagrams) = (self.streams.saturating_sub(1), MEMORY);
        }
    }

    /// Tells whether the frame may make an ACK due at once.
    #[inline]
    pub(super) fn on_received(&mut self, frame: &Frame<'_>) -> bool {
        self.has_ack_frequency |= frame.ty == frame::ACK_FREQUENCY;
        self.has_ack_frequency || frame.ty == frame::IMMEDIATE_ACK
    }
}

impl Extension {
    /// The part of the [`reserve`](Self::reserve) that no packet may go without: all of a constant
    /// one, or what a format adds to every ACK. Otherwise it is zero.
    #[inline]
    pub fn least_reserve(&self, level: Level) -> usize {
        match level {
            Level::ZeroRtt => 0,
            Level::OneRtt if self.config.reserve.constant => self.reserve,
            Level::OneRtt => self.min_reserve(),
        }
    }

    /// Whether the next packet should have the whole reserve.
    ///
    /// Where a datagram does not fit beside the reserve, a stack sends stream data in its place.
    /// So while both are in use, this holds only if an ACK may be due, or path data waits.
    pub fn needs_reserve(&self, now: impl Fn() -> Instant) -> bool {
        self.lending.streams == 0
            || self.lending.datagrams == 0
            || self.unsent_len(Level::OneRtt) > 0
            || self.paths.first_ack_due().is_some_and(|due| due <= now())
    }

    /// Whether the stack should acknowledge at once the packet that was received last, as if it
    /// held an IMMEDIATE_ACK frame. That brings owed stamps out when no other ACK would follow.
    #[inline]
    pub fn prompts_ack(&self) -> bool {
        self.lending.prompt
    }

    /// RFC 9000 lets only a lone packet that came in order wait for a timer.
    #[inline]
    pub(super) fn foresee_ack(&mut self, path: u32, arrival: Option<Instant>, urgent: bool) {
        if let Some(path) = self.paths.get(path) {
            let waiting = arrival.filter(|_| !urgent && path.ack_due.is_none());
            path.ack_due = Some(waiting.map_or(self.basis, |arrival| arrival + ACK_TIMER));
        }
    }
}
