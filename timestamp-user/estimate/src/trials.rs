//! The results of repeated trains or chirps, and when they are enough to go by.

use std::collections::VecDeque;

use crate::Unknown;
use crate::summary::quartiles;

const MIN_TRIALS: usize = 3;

/// Only the newest so many count.
const MAX_TRIALS: usize = 256;

/// Each is a measurement, or none for a trial that did not saturate the path.
#[derive(Clone, Debug)]
pub(crate) struct Trials(VecDeque<Option<f64>>);

impl Trials {
    pub(crate) const fn new() -> Self {
        Self(VecDeque::new())
    }

    pub(crate) fn push(&mut self, result: Option<f64>) {
        if self.0.len() == MAX_TRIALS {
            self.0.pop_front();
        }
        self.0.push_back(result);
    }

    /// The median, if the outer quartiles lie no further apart than `tolerance` allows for it.
    pub(crate) fn median(&self, tolerance: impl FnOnce(f64) -> f64) -> Result<f64, Unknown> {
        let measured = Vec::from_iter(self.0.iter().flatten().copied());
        match quartiles(&measured) {
            _ if self.0.len() < MIN_TRIALS => Err(Unknown::TooFewStamps),
            Some([low, median, high]) if measured.len() * 2 > self.0.len() => {
                (high - low <= tolerance(median)).then_some(median).ok_or(Unknown::Inconsistent)
            }
            _ => Err(Unknown::NotSaturated),
        }
    }
}
