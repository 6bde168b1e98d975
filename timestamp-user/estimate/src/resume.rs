//! Careful Resume (RFC 9959), around any congestion controller.
//!
//! Packets are told apart by when they were sent, since not every stack shows their numbers.

use std::time::{Duration, Instant};

use quicstamp_proto::Rate;

use crate::Progress;

/// A stack stops sending up to one packet short of its window.
const PACKET: u64 = 1500;

/// RFC 9002's least window.
const MIN_WINDOW: u64 = 2 * PACKET;

/// What an earlier connection has measured of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Saved {
    /// The highest rate at which packets arrived.
    pub bandwidth: Rate,
    /// The least RTT.
    pub rtt: Duration,
}

impl Saved {
    /// A set of saved values.
    pub const fn new(bandwidth: Rate, rtt: Duration) -> Self {
        Self { bandwidth, rtt }
    }
}

/// How far a connection has come with a saved set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// The first flight has not shown yet that the path is the same.
    Reconnaissance,
    /// The window has jumped, and nothing sent since is acknowledged.
    Unvalidated,
    /// The packets of the jump are being acknowledged.
    Validating,
    /// The jump has met congestion, and its packets are draining.
    SafeRetreat,
    /// The wrapped controller is on its own.
    #[default]
    Normal,
}

/// The wrapped controller is to start anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Handover {
    /// Its initial window.
    pub window: u64,
    /// Whether it is then told of congestion, which sets its slow start threshold.
    pub congested: bool,
}

/// Decides when a window jumps, and when it retreats.
///
/// Tell it of all that the wrapped controller is told, carry out each [`Handover`], and send by
/// [`window`](Self::window). The stack's pacer spreads the jump over a round trip.
#[derive(Clone, Debug)]
pub struct CarefulResume {
    phase: Phase,
    initial_window: u64,
    in_flight: u64,
    /// The bytes that the path is known to hold. Before a jump, all that was acknowledged.
    pipe: u64,
    /// When the newest acknowledged packet was sent.
    newest_acked: Option<Instant>,
    jump: Option<Jump>,
    /// The window in safe retreat, and afterwards a limit that grows as in slow start.
    ceiling: u64,
    retreated: bool,
    retreat_end: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
struct Jump {
    window: u64,
    start: Instant,
    rtt: Duration,
    last_sent: Option<Instant>,
}

impl CarefulResume {
    /// `initial_window` is the wrapped controller's.
    pub const fn new(initial_window: u64) -> Self {
        Self {
            phase: Phase::Reconnaissance,
            initial_window,
            in_flight: 0,
            pipe: 0,
            newest_acked: None,
            jump: None,
            ceiling: u64::MAX,
            retreated: false,
            retreat_end: None,
        }
    }

    /// The current phase. Without a saved set, reconnaissance lasts until the first congestion.
    pub const fn phase(&self) -> Phase {
        self.phase
    }

    /// The window that was jumped to, if one was.
    pub fn jump(&self) -> Option<u64> {
        self.jump.map(|jump| jump.window)
    }

    /// The window to send by, given the wrapped controller's.
    pub fn window(&self, wrapped: u64) -> u64 {
        match (self.phase, self.jump) {
            (Phase::Unvalidated, Some(jump)) => jump.window,
            (Phase::SafeRetreat, _) => self.ceiling,
            _ => wrapped.min(self.ceiling),
        }
    }

    /// Packets were sent.
    pub fn on_sent(&mut self, now: Instant, bytes: u64) -> Option<Handover> {
        self.in_flight += bytes;
        self.jump.as_mut().filter(|_| self.phase == Phase::Unvalidated)?.last_sent = Some(now);
        self.advance(now)
    }

    /// A packet that left at `sent` was acknowledged.
    pub fn on_ack(&mut self, sent: Instant, bytes: u64) {
        self.pipe += bytes;
        self.newest_acked = self.newest_acked.max(Some(sent));
        if self.phase == Phase::Normal {
            self.ceiling = self.ceiling.saturating_add(bytes);
        }
    }

    /// All packets of an ACK are through [`on_ack`](Self::on_ack).
    ///
    /// `claim` is called when a jump could follow. It checks the endpoint and the expiry, and that
    /// no other connection is using the set.
    pub fn on_progress(
        &mut self,
        progress: &Progress,
        claim: impl FnOnce() -> Option<Saved>,
    ) -> Option<Handover> {
        self.in_flight = progress.in_flight;
        if self.phase != Phase::Reconnaissance {
            return self.advance(progress.now);
        }
        if self.pipe + 2 * PACKET < self.initial_window || progress.app_limited {
            return None;
        }
        let (saved, rtt) = (claim()?, progress.min_rtt);
        let window = saved.bandwidth.bytes_in(saved.rtt) / 2;
        let same_path = rtt > saved.rtt / 2 && rtt <= saved.rtt.saturating_mul(10);
        self.phase = Phase::Normal;
        if same_path && window > progress.window {
            self.jump = Some(Jump { window, start: progress.now, rtt, last_sent: None });
            (self.phase, self.pipe) = (Phase::Unvalidated, self.in_flight);
        }
        None
    }

    /// Packets were lost or marked, of which the newest left at `sent`. Pass the event on to the
    /// wrapped controller, whose window is `wrapped`, after the handover.
    pub fn on_congestion(
        &mut self,
        sent: Instant,
        persistent: bool,
        wrapped: u64,
    ) -> Option<Handover> {
        match self.phase {
            // Stacks look for loss only after an ACK, so this may be the first flight's.
            Phase::Unvalidated if self.jump.is_some_and(|jump| jump.last_sent.is_none()) => {
                (self.phase, self.jump) = (Phase::Normal, None);
            }
            Phase::Unvalidated | Phase::Validating => {
                (self.phase, self.ceiling) = (Phase::SafeRetreat, (self.pipe / 2).max(MIN_WINDOW));
                self.retreated = true;
            }
            Phase::Reconnaissance => self.phase = Phase::Normal,
            Phase::SafeRetreat | Phase::Normal => {}
        }
        // The wrapped controller must reduce the window that is in force.
        let is_new = persistent || self.retreat_end.is_some_and(|end| sent > end);
        (is_new && (self.phase == Phase::SafeRetreat || self.ceiling < wrapped)).then(|| {
            let window = std::mem::replace(&mut self.ceiling, u64::MAX);
            self.hand_over(Phase::Normal, window, false)
        })
    }

    /// Whether the jump has met congestion. What it was made from must not be used again.
    pub fn has_retreated(&self) -> bool {
        self.retreated
    }

    fn advance(&mut self, now: Instant) -> Option<Handover> {
        let jump = self.jump?;
        let drained = self.newest_acked >= jump.last_sent;
        match self.phase {
            Phase::Unvalidated => {
                let over = self.in_flight + PACKET >= jump.window
                    || self.newest_acked >= Some(jump.start)
                    || now > jump.start + jump.rtt;
                let validated = self.pipe.max(self.initial_window);
                over.then(|| match self.in_flight.min(jump.window) {
                    used if used > validated => self.hand_over(Phase::Validating, used, false),
                    _ => self.hand_over(Phase::Normal, validated, false),
                })
            }
            Phase::Validating if drained => {
                self.phase = Phase::Normal;
                None
            }
            Phase::SafeRetreat if drained => {
                self.retreat_end = Some(now);
                Some(self.hand_over(Phase::Normal, self.pipe, true))
            }
            _ => None,
        }
    }

    fn hand_over(&mut self, phase: Phase, window: u64, congested: bool) -> Handover {
        self.phase = phase;
        Handover { window: window.max(MIN_WINDOW), congested }
    }
}
