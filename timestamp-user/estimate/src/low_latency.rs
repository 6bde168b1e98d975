//! Congestion control for a full link with a short queue.
//!
//! [`arrivals`] says when each packet arrived, by stamps or else by ACKs. From that, [`law`] sets the
//! window, [`losses`] tells a full buffer from chance, and [`encoder`] offers a rate. Within them,
//! times are seconds since the controller was made, sizes are bytes, and rates are bytes a second.
//!
//! A comment that starts with "Earns" says what is lost in the simulator, `tests/sim`, when that one rule
//! is taken out. "Earns 12 paths" means that 12 fewer of 1,000 runs serve their user well. Those runs
//! are the five rows of `bench population`, each on 200 random paths under 30 Mbit/s.

mod arrivals;
mod backlog;
mod delivery;
mod encoder;
mod floor;
mod hold;
mod jitter;
mod law;
mod losses;
mod rival;
mod rounds;
mod start;

use std::time::{Duration, Instant};

use quicstamp_proto::{Rate, Sample};

use self::arrivals::Arrivals;
pub use self::arrivals::Times;
use self::backlog::Backlog;
use self::encoder::Encoder;
use self::law::Law;
use self::start::Jump;
use crate::Handover;

/// The wrapped controller grows only up to this many times the window in use.
const HEADROOM: u64 = 2;

/// An encoder is offered a little more than the wrapped window carries, or that would never grow.
const PUSH: f64 = 1.2;

/// The share of the target that the queue is held at. The rest is for fairness and for bursts.
const AIM: f64 = 0.6;

/// Holds a controller that reacts to loss, such as CUBIC, down to a short queue.
///
/// Tell it of each event ahead of the wrapped controller, carry out each [`Handover`], and send by
/// [`window`](Self::window). Use one for each path.
///
/// The window never exceeds the wrapped controller's, and that is started anew with a larger one only
/// once, with at most 32 initial windows. Beyond that, false stamps can keep losses from it or send it
/// back to slow start, but only while under 4% of the packets are lost.
#[derive(Clone, Debug)]
pub struct LowLatency {
    created: Instant,
    aim: f64,
    arrivals: Arrivals,
    /// Absent while there are no times to go by.
    law: Option<Law>,
    encoder: Encoder,
    jump: Jump,
    /// The last congestion event that counted.
    recovery: Option<Instant>,
    rtt: f64,
    packet_size: u64,
}

impl LowLatency {
    /// The usual queueing target.
    pub const TARGET: Duration = Duration::from_millis(20);

    /// The forward queue is to stay below `target`, which counts as at least 1 ms.
    /// `initial_window` is the wrapped controller's. The second argument has no effect.
    pub fn new(now: Instant, _: Duration, target: Duration, initial_window: u64) -> Self {
        Self {
            created: now,
            aim: AIM * target.max(Duration::from_millis(1)).as_secs_f64(),
            arrivals: Arrivals::new(),
            law: None,
            encoder: Encoder::new(),
            jump: Jump::new(initial_window),
            recovery: None,
            rtt: 0.0,
            packet_size: 1200,
        }
    }

    /// Gives up the jump. A connection should allow one, however many paths its peer opens.
    pub fn forgo_jump(&mut self) {
        self.jump.forgo();
    }

    /// Gives the wrapped controller its way whenever there are no stamps.
    pub fn forgo_ack_times(&mut self) {
        self.arrivals.forgo_acks();
    }

    /// The window to send by, given the wrapped controller's.
    pub fn window(&self, wrapped: u64) -> u64 {
        self.law.as_ref().map_or(wrapped, |law| wrapped.min(law.window() as u64))
    }

    /// Whether the wrapped controller is to hear that the sender is limited by the application.
    /// Otherwise its window would grow without ever being tried.
    pub fn holds_back(&self, wrapped: u64) -> bool {
        self.law.as_ref().is_some_and(|law| wrapped / HEADROOM > law.full_window() as u64)
    }

    /// The rate of payload that an encoder should produce, as of the last ACK.
    pub fn target_rate(&self) -> Rate {
        self.encoder.backlog.rate(f64::NEG_INFINITY)
    }

    /// What it has to tell an application until the next event.
    pub fn outlook(&self) -> Outlook {
        Outlook {
            created: self.created,
            backlog: self.encoder.backlog,
            times: self.arrivals.times(),
        }
    }

    /// So many bytes have been sent at once. Returns whether that has changed the [`Outlook`].
    pub fn on_sent(&mut self, now: Instant, bytes: u64) -> bool {
        self.encoder.backlog.on_sent(|| seconds(self.created, now), bytes as f64)
    }

    /// A packet of `bytes` is newly acknowledged.
    pub fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64) {
        let (now, sent) = (self.time(now), self.time(sent));
        self.arrivals.on_ack(now, sent, bytes as f64);
        self.encoder.on_ack(bytes as f64);
        self.jump.on_ack(bytes);
        self.rtt = (now - sent).max(1e-6);
        self.packet_size = self.packet_size.max(bytes);
        self.law.iter_mut().for_each(|law| law.losses.on_ack());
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
        let (now, packet) = (self.time(now), self.packet_size as f64);
        if let Some(law) = self.law.as_mut().filter(|_| app_limited) {
            law.on_idle(now);
        }
        let back = self.law.as_ref().map_or(0.0, Law::back);
        self.arrivals.on_end_acks((self.created, now), samples, back, |arrival| {
            self.law
                .get_or_insert_with(|| Law::new(self.aim, &arrival, wrapped as f64))
                .on_arrival(&arrival, packet);
            self.jump.on_arrival(&arrival);
        });
        if self.arrivals.times() == Times::Neither && self.law.take().is_some() {
            self.forgo_jump();
        }

        let allowed = PUSH * wrapped as f64 / self.rtt;
        let law = self.law.as_ref();
        let path = encoder::Path {
            capacity: law
                .and_then(|law| law.capacity(now))
                .map_or(allowed, |rate| rate.min(allowed)),
            pipe: law.map_or(self.rtt, Law::unloaded_rtt),
            in_flight: in_flight as f64,
            app_limited,
        };
        self.encoder.update(now, path);
        let law = self.law.as_mut()?;
        let restart = law.restarts(now, wrapped as f64);
        let jump = self.jump.take(law, app_limited, wrapped);
        jump.or(restart.then_some(Handover { window: wrapped, congested: false }))
    }

    /// So many bytes are newly found to be lost. Returns whether that is congestion. If not, tell
    /// neither [`on_congestion`](Self::on_congestion) nor the wrapped controller.
    pub fn on_loss(&mut self, now: Instant, bytes: u64) -> bool {
        let packets = bytes.div_ceil(self.packet_size) as f64;
        let now = self.time(now);
        self.law.as_mut().is_none_or(|law| law.on_loss(now, packets))
    }

    /// A packet that was sent at `sent` is lost or marked. Tell the wrapped controller afterwards.
    pub fn on_congestion(&mut self, now: Instant, sent: Instant, wrapped: u64) -> Option<Handover> {
        if self.recovery.is_some_and(|recovery| sent <= recovery) {
            return None;
        }
        self.recovery = Some(now);
        self.encoder.end_start();
        // The wrapped controller must back off from a window that was in use, and earned.
        let in_use =
            self.law.as_mut().map_or(wrapped, |law| law.on_congestion(wrapped as f64) as u64);
        let window = in_use.min(self.jump.take_back());
        (window < wrapped).then_some(Handover { window, congested: false })
    }

    fn time(&self, instant: Instant) -> f64 {
        seconds(self.created, instant)
    }
}

/// What a [`LowLatency`] controller has to tell an application.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    created: Instant,
    backlog: Backlog,
    times: Times,
}

impl Outlook {
    /// The rate of payload that an encoder should produce at `now`. It falls while ACKs are overdue.
    pub fn target_rate(&self, now: Instant) -> Rate {
        self.backlog.rate(seconds(self.created, now))
    }

    /// What the controller goes by.
    pub const fn times(&self) -> Times {
        self.times
    }
}

/// The seconds from `earlier` to `later`, with their sign.
fn seconds(earlier: Instant, later: Instant) -> f64 {
    match later.checked_duration_since(earlier) {
        Some(time) => time.as_secs_f64(),
        None => -(earlier - later).as_secs_f64(),
    }
}
