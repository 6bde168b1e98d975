//! The ways to write a Receive Timestamps section.

use crate::Exponent;

/// How a format writes the section.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Style {
    #[default]
    Revision02,
    /// A range's count is stored less one.
    Revision04,
    /// Largest Acknowledged and the newest time come first. Each range starts from the one before, so packet
    /// numbers only fall.
    Mvfst,
}

impl Style {
    /// By how much a range's count is stored less.
    pub(crate) const fn bias(self) -> u64 {
        matches!(self, Self::Revision04) as u64
    }

    /// What the next range's gap counts down from, behind a range that ended in `smallest`.
    pub(crate) const fn anchor(self, largest_acked: u64, smallest: u64) -> Option<u64> {
        match self {
            Self::Mvfst => smallest.checked_sub(2),
            _ => Some(largest_acked),
        }
    }
}

/// How the peer wants its ranges.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ranges {
    pub(crate) style: Style,
    /// The most stamps in one ACK.
    pub(crate) limit: u64,
    pub(crate) exponent: Exponent,
}
