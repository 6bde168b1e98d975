//! Repeated measurements.

use std::fmt;

use quicstamp_tests::percentile;

/// A median, with the least and the most.
#[derive(Clone, Copy)]
pub(crate) struct Spread {
    pub(crate) median: f64,
    range: [f64; 2],
    confidence: [f64; 2],
}

impl Spread {
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values = Vec::from_iter(values);
        let at = |percent| percentile(values.iter().copied(), percent);
        // How many values lie below the true median is binomial, with a deviation of half their root.
        let margin = ((98.0 / (values.len() as f64).sqrt()).ceil() as usize).min(50);
        Self {
            median: at(50),
            range: [at(0), at(100)],
            confidence: [at(50 - margin), at(50 + margin)],
        }
    }

    /// With the median's 95% confidence interval as its range. Of many rounds, the extremes say little.
    pub(crate) fn confident(self) -> Self {
        Self { range: self.confidence, ..self }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { median, range: [low, high], .. }, digits) = (self, f.precision().unwrap_or(2));
        write!(f, "{median:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}

/// Rounds in each of which all contenders ran once, so that a change in the machine hits all alike.
pub(crate) struct Rounds<const N: usize>(pub(crate) Vec<[f64; N]>);

impl<const N: usize> Rounds<N> {
    pub(crate) fn run(rounds: usize, mut contender: impl FnMut(usize) -> f64) -> Self {
        Self((0..rounds).map(|_| std::array::from_fn(&mut contender)).collect())
    }

    pub(crate) fn median(&self, index: usize) -> f64 {
        Spread::of(self.0.iter().map(|round| round[index])).median
    }

    /// Taken within each round.
    pub(crate) fn ratio(&self, index: usize, baseline: usize) -> Spread {
        Spread::of(self.0.iter().map(|round| round[index] / round[baseline]))
    }
}
