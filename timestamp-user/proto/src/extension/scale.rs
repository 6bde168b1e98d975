//! Finds the unit of a peer's TIME_STAMP frames.
//!
//! They are to be shifted by its `ack_delay_exponent`, but msquic sends plain microseconds. Two frames
//! that lie a round trip or two apart tell which it is. Until then there is no sample.

use std::time::{Duration, Instant};

use crate::Exponent;

/// Far more than clocks differ by or ticks round, and far less than half of the time.
const SLACK: Duration = Duration::from_micros(200);
const SLACK_SHARE: u32 = 100;

/// A frame was sent between two times of ours.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub(super) ticks: u64,
    pub(super) earliest: Instant,
    pub(super) latest: Instant,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Scale {
    #[default]
    Unknown,
    Measuring(Reading),
    Known(Exponent),
}

impl Scale {
    /// The true exponent of a peer that has `announced` one, once that is certain.
    pub(super) fn exponent(&mut self, announced: Exponent, new: Reading) -> Option<Exponent> {
        let unshifted = Exponent::default();
        *self = match *self {
            Self::Known(exponent) => return Some(exponent),
            _ if announced == unshifted => Self::Known(announced),
            // One that has been overtaken tells nothing.
            Self::Measuring(first) if new.ticks <= first.ticks => *self,
            Self::Measuring(first) => {
                let least = new.earliest.saturating_duration_since(first.latest);
                let most = new.latest.saturating_duration_since(first.earliest);
                let fits = |exponent: Exponent| {
                    let slack = SLACK + most / SLACK_SHARE + exponent.tick();
                    let between = least.saturating_sub(slack)..=most + slack;
                    exponent.time(new.ticks - first.ticks).is_some_and(|gap| between.contains(&gap))
                };
                match [announced, unshifted].map(fits) {
                    [true, true] => *self,
                    [true, false] => Self::Known(announced),
                    [false, true] => Self::Known(unshifted),
                    [false, false] => Self::Measuring(new),
                }
            }
            Self::Unknown => Self::Measuring(new),
        };
        if let Self::Known(exponent) = *self { Some(exponent) } else { None }
    }
}
