//! What a probe has sent and got back, and the rates that follow from it.

use std::ops::Range;
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_quic::estimate::{AvailableBandwidth, Capacity, Unknown};
use serde::{Deserialize, Serialize};

use crate::export::Recording;
use crate::partial::Partial;
use crate::service::Stamped;

/// The estimators need so many trains, and so many chirps.
pub(super) const MIN_TRIALS: usize = 3;

/// When each kind of packet was sent, since the recording began.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Bursts {
    /// It builds no queue of its own.
    pub(super) trickle: Range<Duration>,
    pub(super) trains: Vec<Range<Duration>>,
    pub(super) chirps: Vec<Range<Duration>>,
    /// The bytes of UDP, IP and Ethernet.
    pub(super) overhead: u8,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum NoRate {
    /// Too few trains or chirps were sent.
    TooShort,
    Unknown(Unknown),
}

impl NoRate {
    fn new(why: Unknown, trials: usize) -> Self {
        if trials < MIN_TRIALS { Self::TooShort } else { Self::Unknown(why) }
    }
}

impl Bursts {
    pub(super) fn capacity(&self, recording: &Recording) -> Result<Rate, NoRate> {
        let mut estimator = Capacity::new(self.overhead.into());
        self.trains.iter().for_each(|train| estimator.add_train(recording.sent_in(train)));
        estimator.estimate().map_err(|why| NoRate::new(why, self.trains.len()))
    }

    pub(super) fn available(&self, recording: &Recording) -> Result<Rate, NoRate> {
        let mut estimator =
            AvailableBandwidth::new(self.capacity(recording)?, self.overhead.into());
        self.chirps.iter().for_each(|chirp| estimator.add_chirp(recording.sent_in(chirp)));
        estimator.estimate().map_err(|why| NoRate::new(why, self.chirps.len()))
    }
}

/// A server that has probed sends this to its client.
#[derive(Serialize, Deserialize)]
pub(crate) struct Measured {
    pub(super) recording: Recording,
    pub(super) bursts: Bursts,
    pub(super) bytes_sent: u64,
    /// As quinn has judged.
    pub(super) lost_packets: u64,
    pub(super) implausible: u64,
    pub(super) receiver: Option<Stamped>,
    #[serde(flatten)]
    pub(super) partial: Partial,
}
