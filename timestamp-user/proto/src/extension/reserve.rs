//! What the stamps and path data claim, and what a stack is to keep free. `room.rs` has the policy.

use std::time::Instant;

use super::{Extension, Level};
use crate::format::{Outgoing, Terms};
use crate::path::AckDue;
use crate::path_data::{Exchange, Kind};
use crate::room::Claim;
use crate::{Place, Reserve};

/// What the frames of the smallest QUIC datagram can take. noq writes the ACKs of all paths into one
/// packet, and coalesces packets, without a check. So the reserve must yield to both.
const MIN_PAYLOAD: usize = 1100;

impl Extension {
    /// The bytes that the stack must leave free at the end of its next packet of `level`.
    ///
    /// It changes only within the methods that take `&mut self`.
    #[inline]
    pub fn reserve(&self, level: Level) -> usize {
        match level {
            Level::ZeroRtt if self.exchange.is_none() => 0,
            Level::ZeroRtt => self.unsent_len(level).min(Reserve::MAX).min(self.ceiling()),
            Level::OneRtt => self.reserve,
        }
    }

    /// The most that [`reserve`](Self::reserve) can be on this connection.
    #[inline]
    pub fn max_reserve(&self) -> usize {
        let sends = |exchange: &Exchange| Kind::ALL.iter().any(|&kind| exchange.may_send(kind));
        match self.exchange() {
            Some(exchange) if self.terms.is_none() || sends(exchange) => Reserve::MAX,
            _ => self.max_for_acks(),
        }
    }

    #[inline]
    pub(super) fn unsent_len(&self, level: Level) -> usize {
        self.exchange().map_or(0, |exchange| exchange.unsent_len(level))
    }

    #[inline]
    fn max_for_acks(&self) -> usize {
        match self.terms.map(|terms| terms.outgoing) {
            None | Some(Some(Outgoing::Ranges(_))) => self.config.reserve.cap,
            Some(Some(Outgoing::Frame { .. })) => Outgoing::FRAME_LEN,
            Some(_) => self.min_reserve(),
        }
    }

    /// A compulsory addition must fit whenever the stack chooses to write an ACK.
    #[inline]
    pub(super) fn min_reserve(&self) -> usize {
        match self.terms() {
            Terms { compulsory: false, .. } => 0,
            Terms { outgoing: Some(Outgoing::TimeStamp { .. }), .. } => 8,
            Terms { .. } => 1,
        }
    }

    /// For a stack that coalesces packets without regard to the reserve: a long-header packet of
    /// `size` bytes has been written, and the next packet may have only what it leaves.
    pub fn on_long_header(&mut self, size: usize) {
        self.coalesced = self.coalesced.saturating_add(size);
        self.shrink_reserve();
    }

    /// For the same stack: a packet has been received, so the last datagram has gone out.
    pub fn on_datagram_sent(&mut self) {
        if std::mem::take(&mut self.coalesced) > 0 {
            self.update_reserve();
        }
    }

    #[inline]
    fn ceiling(&self) -> usize {
        if !self.multipath && self.coalesced == 0 {
            return Reserve::MAX;
        }
        MIN_PAYLOAD
            .saturating_sub(self.paths.sum(|path| path.ack_len))
            .saturating_sub(self.coalesced)
    }

    /// The later packets of a GSO batch have no more room than the first.
    pub(super) fn shrink_reserve(&mut self) {
        let before = self.reserve;
        self.update_reserve();
        self.reserve = self.reserve.min(before);
    }

    #[inline]
    pub(super) fn update_reserve(&mut self) {
        let most = self.max_reserve().min(self.ceiling());
        let acks =
            self.paths.sum(|path| path.wanted).min(self.max_for_acks()).max(self.min_reserve());
        let wanted =
            if self.config.reserve.constant { most } else { acks + self.unsent_len(Level::OneRtt) };
        self.reserve = wanted.min(most).max(self.min_reserve());
    }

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

    /// As much of the [`reserve`](Self::reserve) as a packet in `place` can keep free without harm to
    /// the application's datagrams. If nothing fits beside it, keep the [least](Self::least_reserve).
    #[inline]
    pub fn reserve_at(&self, level: Level, place: Place) -> usize {
        let (least, whole) = (self.least_reserve(level), self.reserve(level));
        if whole <= least {
            return least;
        }
        let claim = Claim {
            bytes: whole - least,
            ack_len: self.paths.sum(|path| path.ack_len),
            is_ack_due: self.paths.is_ack_due(),
            has_path_data: self.unsent_len(level) > 0,
        };
        least + self.room.grant(claim, place)
    }

    /// Says where the packet stands that is sent next. Otherwise it counts as a first.
    #[inline]
    pub fn set_place(&mut self, place: Place) {
        self.room.place = place;
    }

    /// Whether a first packet should have the whole reserve. [`reserve_at`](Self::reserve_at) is finer.
    pub fn needs_reserve(&self, _now: impl Fn() -> Instant) -> bool {
        self.reserve_at(Level::OneRtt, Place::First) >= self.reserve
    }

    /// Whether the stack should acknowledge at once the packet that was received last, as if it
    /// held an IMMEDIATE_ACK frame. That brings out stamps for which the last ACK had no room.
    #[inline]
    pub fn prompts_ack(&self) -> bool {
        self.prompts_ack
    }

    /// RFC 9000 lets only a lone packet that came in order wait for a timer.
    #[inline]
    pub(super) fn foresee_ack(&mut self, path: u32, is_urgent: bool) {
        if let Some(path) = self.paths.get(path) {
            let waits = !is_urgent && path.ack_due == AckDue::No;
            path.ack_due = if waits { AckDue::Later } else { AckDue::Now };
        }
    }
}
