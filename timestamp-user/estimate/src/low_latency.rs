//! Congestion control for a full link with a short queue.
//!
//! The window is what the path delivers in one round trip without the forward queue, and a little
//! more. Stamps are what tell that queue from delay on the way back, which the window must cover.

mod encoder;
mod floor;
mod flow;
mod gauge;
mod steering;

use std::time::{Duration, Instant};

use quicstamp_proto::{Rate, Sample};

use self::encoder::Encoder;
use self::steering::Steering;
use crate::Handover;

/// The largest jump, in initial windows.
const JUMP: u64 = 32;

/// The wrapped controller grows only up to this many times the window in use.
const HEADROOM: u64 = 2;

/// An encoder is offered a little more than the wrapped window carries, or that would never grow.
const PUSH: f64 = 1.2;

/// Stamps have stopped when ACKs come without for this long, and for two round trips.
const SILENCE: Duration = Duration::from_millis(500);

/// Holds a controller that reacts to loss, such as CUBIC, down to a short queue.
///
/// Tell it of each ACK and each congestion event ahead of the wrapped controller, carry out each
/// [`Handover`], and send by [`window`](Self::window). Use one for each path.
///
/// The window never exceeds the wrapped controller's, and that is started anew with a larger one
/// only once, with at most 32 initial windows. So that is all that false stamps can gain.
#[derive(Clone, Debug)]
pub struct LowLatency {
    target: Duration,
    /// Absent without stamps.
    steering: Option<Steering>,
    encoder: Encoder,
    created: Instant,
    /// At that moment.
    wall_clock: Duration,
    initial_window: u64,
    /// What has been acknowledged since the last sample.
    unstamped: Option<Unstamped>,
    jump: Jump,
    /// The last congestion event that counted.
    recovery: Option<Instant>,
    rtt: Duration,
    packet_size: u64,
}

#[derive(Clone, Copy, Debug)]
struct Unstamped {
    first_sent: Instant,
    first_acked: Instant,
    bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Jump {
    Possible,
    /// With the window that slow start would have reached.
    Unconfirmed(u64),
    Over,
}

impl LowLatency {
    /// The usual queueing target.
    pub const TARGET: Duration = Duration::from_millis(20);

    /// The forward queue is to stay below `target`, which counts as at least 1 ms.
    /// `initial_window` is the wrapped controller's. `wall_clock` is `now` as Unix time, by which
    /// competing flows agree on when to look for a short queue.
    pub fn new(now: Instant, wall_clock: Duration, target: Duration, initial_window: u64) -> Self {
        Self {
            target: target.max(Duration::from_millis(1)),
            steering: None,
            encoder: Encoder::new(now),
            created: now,
            wall_clock,
            initial_window,
            unstamped: None,
            jump: Jump::Possible,
            recovery: None,
            rtt: Duration::ZERO,
            packet_size: 1200,
        }
    }

    /// Gives up the jump. A connection should allow one, however many paths its peer opens.
    pub fn forgo_jump(&mut self) {
        if self.jump == Jump::Possible {
            self.jump = Jump::Over;
        }
    }

    /// The window to send by, given the wrapped controller's.
    pub fn window(&self, wrapped: u64) -> u64 {
        let limit = self.steering.as_ref().and_then(Steering::window);
        limit.map_or(wrapped, |limit| limit.min(wrapped))
    }

    /// Whether the wrapped controller is to hear that the sender is limited by the application.
    /// Otherwise its window would grow without ever being tried.
    pub fn holds_back(&self, wrapped: u64) -> bool {
        wrapped > self.window(wrapped).saturating_mul(HEADROOM)
    }

    /// The rate of payload that an encoder should produce.
    pub fn target_rate(&self) -> Rate {
        self.encoder.rate()
    }

    /// A packet of `bytes` is newly acknowledged.
    pub fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64) {
        let first = Unstamped { first_sent: sent, first_acked: now, bytes: 0 };
        self.unstamped.get_or_insert(first).bytes += bytes;
        self.encoder.on_ack(bytes);
        self.rtt = now.saturating_duration_since(sent);
        self.packet_size = self.packet_size.max(bytes);
        if let Jump::Unconfirmed(window) = &mut self.jump {
            *window += bytes;
        }
    }

    /// An ACK has ended. `samples` are those of this path since the last call, in any order.
    pub fn on_end_acks(
        &mut self,
        now: Instant,
        samples: &mut [Sample],
        in_flight: u64,
        app_limited: bool,
        wrapped: u64,
    ) -> Option<Handover> {
        samples.sort_unstable_by_key(|sample| sample.received);
        let created = self.created;
        let mut samples = samples.iter().filter(|sample| sample.sent >= created);
        if self.steering.is_none()
            && let Some(first) = samples.next()
        {
            let wall_clock = self.wall_clock.as_secs_f64() + seconds(created, first.sent);
            self.steering
                .insert(Steering::new(self.target, first, wall_clock))
                .on_sample(first, None);
            // Rates count from the first sample.
            let later = samples.clone().map(|sample| sample.size as u64).sum();
            self.unstamped = self.unstamped.filter(|_| later > 0).map(|acked| Unstamped {
                first_sent: now,
                bytes: acked.bytes.min(later),
                ..acked
            });
        }
        if let Some(steering) = &mut self.steering {
            for sample in samples {
                // Only the stack's own count of bytes is believed.
                let acked = self.unstamped.take().map(|acked| (acked.first_sent, acked.bytes));
                steering.on_sample(sample, acked);
            }
        }
        let patience = SILENCE.max(2 * self.rtt);
        match (self.unstamped, &mut self.steering) {
            (Some(acked), _) if now > acked.first_acked + patience => {
                (self.steering, self.unstamped) = (None, None);
                self.forgo_jump();
            }
            (None, Some(steering)) => steering.steer(now, in_flight, self.packet_size),
            _ => {}
        }

        let allowed = PUSH * wrapped as f64 / self.rtt.as_secs_f64().max(1e-6);
        let capacity = self.steering.as_ref().and_then(Steering::capacity);
        self.encoder.update(now, capacity.map_or(allowed, |rate| rate.min(allowed)), app_limited);
        self.try_jump(app_limited, wrapped)
    }

    /// Goes to half of what the first flights' dispersion shows. That is the narrowest link, and not
    /// what is free of it.
    fn try_jump(&mut self, app_limited: bool, wrapped: u64) -> Option<Handover> {
        let (steering, largest) = (self.steering.as_ref()?, JUMP * self.initial_window);
        match self.jump {
            Jump::Possible if !steering.is_starting() || wrapped >= largest => {
                self.jump = Jump::Over;
            }
            Jump::Possible if !app_limited => {
                let window = (steering.dispersed_window()? / 2).min(largest);
                if window > wrapped.saturating_mul(2) {
                    self.jump = Jump::Unconfirmed(wrapped);
                    return Some(Handover { window, congested: false });
                }
            }
            Jump::Unconfirmed(window) if window >= largest => self.jump = Jump::Over,
            _ => {}
        }
        None
    }

    /// A packet that was sent at `sent` is lost or marked. Tell the wrapped controller afterwards.
    pub fn on_congestion(&mut self, now: Instant, sent: Instant, wrapped: u64) -> Option<Handover> {
        if self.recovery.is_some_and(|recovery| sent <= recovery) {
            return None;
        }
        self.recovery = Some(now);
        // The wrapped controller must back off from a window that was in use, and earned.
        let in_use = self.steering.as_ref().and_then(Steering::window_at_loss).unwrap_or(wrapped);
        let window = match std::mem::replace(&mut self.jump, Jump::Over) {
            Jump::Unconfirmed(earned) => earned.min(in_use),
            _ => in_use,
        };
        (window < wrapped).then_some(Handover { window, congested: false })
    }
}

/// The seconds from `earlier` to `later`, with their sign.
fn seconds(earlier: Instant, later: Instant) -> f64 {
    later.saturating_duration_since(earlier).as_secs_f64()
        - earlier.saturating_duration_since(later).as_secs_f64()
}
