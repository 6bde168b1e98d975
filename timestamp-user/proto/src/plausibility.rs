//! Catches timestamps that cannot be true.
//!
//! A packet arrives after it is sent and before its ACK returns. Each sample thus confines the
//! offset between the two clocks to an interval, and all the intervals must overlap. That is the
//! same as asking of every two samples that `ts(B) - ts(A)` lies between `sent(B) - acked(A)` and
//! `acked(B) - sent(A)`, at a constant cost per sample.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// The clocks' rates may differ by one part in this many. NTP slews each by up to half of that.
const DRIFT: u32 = 1000;

/// What a peer's mapping of its NIC's clock may be off by.
const SLACK: Duration = Duration::from_micros(50);

#[derive(Debug, Default)]
pub(crate) struct Plausibility(Option<Offset>);

/// Bounds in nanoseconds on local time since `origin`, less the peer's time.
#[derive(Debug)]
struct Offset {
    origin: Instant,
    updated: Instant,
    low: i128,
    high: i128,
}

impl Plausibility {
    /// Tells whether the peer's `times`, good to an `error`, fit between `sent` and `acked`.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        sent: Instant,
        times: RangeInclusive<Duration>,
        error: Duration,
        acked: Instant,
    ) -> bool {
        let nanos = |duration: Duration| duration.as_nanos() as i128;
        let unbounded =
            Offset { origin: acked, updated: acked, low: i128::MIN / 2, high: i128::MAX / 2 };
        let offset = self.0.get_or_insert(unbounded);

        // The bounds loosen even while samples are refused, so an honest peer is always let back in.
        if acked > offset.updated {
            let drift = nanos((acked - offset.updated) / DRIFT);
            (offset.low, offset.high) = (offset.low - drift, offset.high + drift);
            offset.updated = acked;
        }

        let round_trip = acked.saturating_duration_since(sent);
        let tolerance = nanos(error + SLACK + round_trip / DRIFT);
        let local = nanos(acked.saturating_duration_since(offset.origin));
        let earliest = local - nanos(round_trip) - nanos(*times.start()) - tolerance;
        let latest = local - nanos(*times.end()) + tolerance;
        let (low, high) = (offset.low.max(earliest), offset.high.min(latest));
        if low <= high {
            (offset.low, offset.high) = (low, high);
        }
        low <= high
    }
}
