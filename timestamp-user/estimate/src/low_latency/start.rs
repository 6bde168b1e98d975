//! One jump of the wrapped window, to half of what the spacing of the first packets shows. That is
//! the narrowest link, and not what is free of it.
//!
//! Earns no path, as the start is not judged there, but a first upload that is 1.4 times as quick.

use super::arrivals::Arrival;
use super::law::Law;
use crate::Handover;

/// The largest jump, in initial windows.
const LARGEST: u64 = 32;

/// So many packets show a spacing.
const TRAIN: u32 = 6;

#[derive(Clone, Debug)]
pub(super) struct Jump {
    state: State,
    largest: u64,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Possible(Spacing),
    /// With the window that slow start would have reached.
    Unconfirmed(u64),
    Over,
}

/// Sums over the stamped packets. `time` is how long they waited for the packet before.
#[derive(Clone, Copy, Debug, Default)]
struct Spacing {
    /// When the last one arrived, and the least transit.
    last: Option<(f64, f64)>,
    packets: u32,
    bytes: f64,
    time: f64,
}

impl Jump {
    pub(super) fn new(initial_window: u64) -> Self {
        let largest = initial_window.saturating_mul(LARGEST);
        Self { state: State::Possible(Spacing::default()), largest }
    }

    pub(super) fn forgo(&mut self) {
        if let State::Possible(_) = self.state {
            self.state = State::Over;
        }
    }

    pub(super) fn on_ack(&mut self, bytes: u64) {
        if let State::Unconfirmed(earned) = &mut self.state {
            *earned += bytes;
            if *earned >= self.largest {
                self.state = State::Over;
            }
        }
    }

    /// ACKs that are held up come in a bunch, so only stamps count.
    pub(super) fn on_arrival(&mut self, arrival: &Arrival) {
        if let (State::Possible(spacing), true) = (&mut self.state, arrival.is_stamped) {
            let (received, transit) = (arrival.received, arrival.transit());
            let (before, floor) = spacing.last.unwrap_or((received, transit));
            if spacing.last.replace((received, floor.min(transit))).is_some() {
                spacing.packets += 1;
                spacing.bytes += arrival.bytes;
                spacing.time += (received - before).min(transit - floor).max(0.0);
            }
        }
    }

    pub(super) fn take(&mut self, law: &Law, app_limited: bool, wrapped: u64) -> Option<Handover> {
        let State::Possible(Spacing { last, packets, bytes, time }) = self.state else {
            return None;
        };
        if !law.is_starting() || wrapped >= self.largest {
            self.state = State::Over;
            return None;
        }
        // Packets that were sent apart have not waited, which would look like a link without limit.
        if app_limited {
            self.state = State::Possible(Spacing { last, ..Spacing::default() });
            return None;
        }
        let window = ((bytes / time.max(1e-6) * law.pipe() / 2.0) as u64).min(self.largest);
        (packets >= TRAIN && window / 2 > wrapped).then(|| {
            self.state = State::Unconfirmed(wrapped);
            Handover { window, congested: false }
        })
    }

    /// Congestion ends it. Returns the most that the wrapped controller has earned.
    pub(super) fn take_back(&mut self) -> u64 {
        match std::mem::replace(&mut self.state, State::Over) {
            State::Unconfirmed(earned) => earned,
            _ => u64::MAX,
        }
    }
}
