//! When packets arrived: by the peer's stamps, and where those are missing, by its ACKs.
//!
//! Both are put on one time line. A packet without a stamp is taken to have arrived as long before
//! its ACK as the last stamped ones did. So nothing has to be learned anew when stamps stop or return.

use std::time::Instant;

use quicstamp_proto::Sample;

use super::seconds;

/// A stamp that is late, or lost with its ACK, is waited for this long.
const PATIENCE: f64 = 0.05;

/// Stamps count as stopped once ACKs have lacked them for this long. They count as back once no ACK has
/// had to stand in for a stamp for this long.
const SILENCE: f64 = 0.5;

/// What a [`LowLatency`](super::LowLatency) controller goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Times {
    /// The peer's stamps, which tell a queue ahead from delay on the way back.
    Stamps,
    /// The times at which ACKs come.
    Acks,
    /// There are no stamps, and ACKs are not to be used. The wrapped controller has its way.
    Neither,
}

/// A packet that has arrived, with those before it that have no time of their own.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arrival {
    pub(super) now: f64,
    pub(super) sent: f64,
    /// Off by a constant, since the peer has its own clock.
    pub(super) received: f64,
    pub(super) bytes: f64,
    /// Whether the peer gives stamps.
    pub(super) is_stamped: bool,
    /// Whether it has a stamp, and that has come with its first ACK.
    pub(super) is_fresh: bool,
}

impl Arrival {
    pub(super) fn transit(&self) -> f64 {
        self.received - self.sent
    }
}

#[derive(Clone, Debug)]
pub(super) struct Arrivals {
    may_use_acks: bool,
    has_stamps: bool,
    /// What the first stamp had to be moved by, to lie on the time line.
    offset: Option<f64>,
    /// The bytes that no arrival has stood for yet. Only the stack's own count of them is believed.
    bytes: f64,
    /// Since when ACKs have come without stamps, and when one last had to stand in.
    unstamped_since: Option<f64>,
    stood_in: f64,
    /// When the oldest and the newest packet of this ACK were sent.
    acked: Option<(f64, f64)>,
}

impl Arrivals {
    pub(super) const fn new() -> Self {
        Self {
            may_use_acks: true,
            has_stamps: false,
            offset: None,
            bytes: 0.0,
            unstamped_since: None,
            stood_in: f64::NEG_INFINITY,
            acked: None,
        }
    }

    pub(super) const fn forgo_acks(&mut self) {
        self.may_use_acks = false;
    }

    pub(super) const fn times(&self) -> Times {
        match (self.has_stamps, self.may_use_acks) {
            (true, _) => Times::Stamps,
            (false, true) => Times::Acks,
            (false, false) => Times::Neither,
        }
    }

    pub(super) fn on_ack(&mut self, now: f64, sent: f64, bytes: f64) {
        self.bytes += bytes;
        self.unstamped_since.get_or_insert(now);
        let (oldest, newest) = self.acked.unwrap_or((sent, sent));
        self.acked = Some((oldest.min(sent), newest.max(sent)));
    }

    /// Passes each arrival that this ACK tells of to `take`. `back` is the time of the way back.
    pub(super) fn on_end_acks(
        &mut self,
        (origin, now): (Instant, f64),
        samples: &[Sample],
        back: f64,
        mut take: impl FnMut(Arrival),
    ) {
        let (acked, samples) = (self.acked.take(), samples.iter().filter(|one| one.sent >= origin));
        let mut later: f64 = samples.clone().map(|sample| sample.size as f64).sum();
        for sample in samples {
            let (sent, stamp) = (seconds(origin, sample.sent), sample.received.as_secs_f64());
            // One stamp among many ACKs without does not bring them back.
            let is_lone =
                self.may_use_acks && self.offset.is_some() && now < self.stood_in + SILENCE;
            self.has_stamps |= !is_lone;
            let offset = *self.offset.get_or_insert(sent + sample.rtt().as_secs_f64() - stamp);
            later -= sample.size as f64;
            let bytes = (self.bytes - later).max(0.0);
            (self.bytes, self.unstamped_since) = (self.bytes - bytes, None);
            let is_fresh = acked.is_some_and(|(oldest, _)| sent >= oldest);
            take(Arrival {
                now,
                sent,
                received: stamp + offset,
                bytes,
                is_stamped: true,
                is_fresh,
            });
        }
        let (Some(since), Some((_, sent))) = (self.unstamped_since, acked) else {
            return;
        };
        if now > since + SILENCE {
            self.has_stamps = false;
        }
        if self.may_use_acks && (!self.has_stamps || now > since + PATIENCE) {
            let bytes = std::mem::take(&mut self.bytes);
            // An ACK that comes soon after a stamp does not show that stamps are missing.
            if now > since + PATIENCE {
                self.stood_in = now;
            }
            let is_stamped = self.has_stamps;
            take(Arrival { now, sent, received: now - back, bytes, is_stamped, is_fresh: false });
        } else if !self.has_stamps {
            self.bytes = 0.0;
        }
    }
}
