//! Catches timestamps that cannot be true.
//!
//! A packet arrives after it is sent and before its ACK returns. Each sample thus confines the
//! offset between the two clocks to an interval, and all the intervals must overlap. That is the
//! same as asking of every two samples that `ts(B) - ts(A)` lies between `sent(B) - acked(A)` and
//! `acked(B) - sent(A)`, at a constant cost per sample.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// The clocks' rates may differ by one part in this many. NTP slews each by up to half of that.
const DRIFT: u64 = 1000;

/// The nanoseconds that a peer's mapping of its NIC's clock may be off by.
const SLACK: i128 = 50_000;

#[derive(Debug, Default)]
pub(crate) struct Plausibility(Option<Offset>);

/// Bounds in nanoseconds on local time since `origin`, less the peer's time.
#[derive(Debug)]
struct Offset {
    origin: Instant,
    updated: Instant,
    low: i128,
    high: i128,
    /// The last sample's. The packets of one system call and one ACK share it.
    flight: Flight,
}

/// The local times between which a packet has arrived, in nanoseconds and with their tolerance.
#[derive(Debug)]
struct Flight {
    ends: [Instant; 2],
    earliest: i128,
    latest: i128,
}

impl Flight {
    fn new(origin: Instant, ends @ [sent, acked]: [Instant; 2]) -> Self {
        let round_trip = acked.saturating_duration_since(sent);
        let (local, tolerance) =
            (nanos(acked.saturating_duration_since(origin)), SLACK + drift(round_trip));
        Self { ends, earliest: local - nanos(round_trip) - tolerance, latest: local + tolerance }
    }
}

#[inline]
fn nanos(duration: Duration) -> i128 {
    duration.as_nanos() as i128
}

fn drift(duration: Duration) -> i128 {
    (duration.as_nanos() as u64 / DRIFT).into()
}

impl Plausibility {
    /// Tells whether the peer's `times`, good to `ticks` of `tick`, fit between `sent` and `acked`.
    #[inline]
    pub(crate) fn admit(
        &mut self,
        sent: Instant,
        times: RangeInclusive<Duration>,
        (ticks, tick): (u32, Duration),
        acked: Instant,
    ) -> bool {
        let offset = self.0.get_or_insert_with(|| Offset {
            origin: acked,
            updated: acked,
            low: i128::MIN / 2,
            high: i128::MAX / 2,
            flight: Flight::new(acked, [sent, acked]),
        });
        if offset.flight.ends != [sent, acked] {
            offset.flight = Flight::new(offset.origin, [sent, acked]);
            // The bounds loosen even while samples are refused, so an honest peer is always let back in.
            if acked > offset.updated {
                let drift = drift(acked - offset.updated);
                (offset.low, offset.high) = (offset.low - drift, offset.high + drift);
                offset.updated = acked;
            }
        }

        let error = nanos(tick) * i128::from(ticks);
        let earliest = offset.flight.earliest - nanos(*times.start()) - error;
        let latest = offset.flight.latest - nanos(*times.end()) + error;
        let (low, high) = (offset.low.max(earliest), offset.high.min(latest));
        if low <= high {
            (offset.low, offset.high) = (low, high);
        }
        low <= high
    }
}
