//! Available bandwidth, by pathChirp (Ribeiro et al., 2003).
//!
//! The gaps in a chirp shrink exponentially, so one chirp tries many rates. A queue builds from
//! where the rate passes what the path has free. pathChirp looks for that packet. Near it the
//! queue grows by less than other traffic makes it jitter, so here the whole curve is fitted.

use std::time::Duration;

use quicstamp_proto::{Rate, Sample};

use crate::Unknown;
use crate::capacity::mean;
use crate::summary::quartiles;
use crate::trials::Trials;

const PACKETS: u32 = 72;
const MIN_PACKETS: usize = 24;

/// A chirp's first and last rate, as shares of the capacity.
const RATES: (f64, f64) = (1.0 / 12.0, 1.5);

/// The fit tries this many shares of the capacity.
const STEPS: u32 = 100;

/// When to send each packet of a chirp, from its start. Each takes `size` bytes on the link.
///
/// The rate rises from a twelfth of `capacity` to one and a half times it. Let the path rest for
/// as long between chirps.
pub fn chirp(capacity: Rate, size: usize) -> impl Iterator<Item = Duration> {
    let gap = move |index| {
        let share = RATES.0 * (RATES.1 / RATES.0).powf(f64::from(index) / f64::from(PACKETS - 2));
        capacity.time_for(size as u64).div_f64(share)
    };
    (0..PACKETS)
        .scan(Duration::ZERO, move |next, index| Some(std::mem::replace(next, *next + gap(index))))
}

/// Estimates how much of a bottleneck's capacity other traffic leaves free.
#[derive(Clone, Debug)]
pub struct AvailableBandwidth {
    capacity: Rate,
    overhead: usize,
    /// As shares of the capacity, or none for a chirp that stayed too slow to tell.
    chirps: Trials,
}

impl AvailableBandwidth {
    /// `overhead` is as for [`Capacity`](crate::Capacity).
    pub const fn new(capacity: Rate, overhead: usize) -> Self {
        Self { capacity, overhead, chirps: Trials::new() }
    }

    /// Takes the samples of a [`chirp`], in the order sent. It goes by when they were really sent.
    pub fn add_chirp(&mut self, chirp: &[Sample]) {
        let ([first, .., last], MIN_PACKETS..) = (chirp, chirp.len()) else {
            return;
        };
        if last.packet_number.saturating_sub(first.packet_number) > chirp.len() as u64 * 9 / 8 {
            return;
        }
        let misfits = (0..=STEPS)
            .map(|step| f64::from(step) / f64::from(STEPS))
            .map(|share| (self.misfit(chirp, share), share));
        let best = misfits.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, share)| share);
        // Any share above the chirp's top rate would fit as well.
        let tried = |&share: &f64| self.queue(chirp, share).any(|delay| delay > self.service(last));
        let share = best.filter(tried);
        self.chirps.push(share);
    }

    /// The median of the chirps, if they agree.
    pub fn estimate(&self) -> Result<Rate, Unknown> {
        let share = self.chirps.median(|_| 0.4)?;
        Ok(Rate::from_bps((self.capacity.bps() as f64 * share) as u64))
    }

    fn service(&self, sample: &Sample) -> f64 {
        self.capacity.time_for((sample.size + self.overhead) as u64).as_secs_f64()
    }

    /// Each packet's wait if `share` of the link were free, and the other traffic a fluid.
    fn queue(&self, chirp: &[Sample], share: f64) -> impl Iterator<Item = f64> {
        chirp.array_windows().scan(0.0, move |wait: &mut f64, [a, b]| {
            let ours = self.service(a) * b.packet_number.saturating_sub(a.packet_number) as f64;
            *wait = (*wait + ours - share * (b.sent - a.sent).as_secs_f64()).max(0.0);
            Some(*wait)
        })
    }

    /// The mean distance between that and what happened, whatever the clocks' offset.
    fn misfit(&self, chirp: &[Sample], share: f64) -> f64 {
        let transit = |sample: &Sample| {
            sample.received.as_secs_f64() - (sample.sent - chirp[0].sent).as_secs_f64()
        };
        let errors = Vec::from_iter(
            chirp[1..]
                .iter()
                .zip(self.queue(chirp, share))
                .map(|(sample, wait)| transit(sample) - wait),
        );
        let offset = quartiles(&errors).map_or(0.0, |found| found[1]);
        mean(errors.iter().map(|error| (error - offset).abs()))
    }
}
