//! What receive timestamps tell about a path. There is no I/O and no clock here: all of it works
//! on [`Sample`](quicstamp_proto::Sample)s, from any ACK format and any stack.
//!
//! A connection refuses and counts the samples that cannot be true before they reach a feed, so
//! the estimators see none of them.

#![forbid(unsafe_code)]

mod available;
mod capacity;
mod delay;
mod low_latency;
mod meter;
mod resume;
mod summary;
mod trials;

pub use available::{AvailableBandwidth, chirp};
pub use capacity::Capacity;
pub use delay::{Delay, DelayEstimator};
pub use low_latency::{LowLatency, Outlook, Times};
pub use meter::{PathMeter, Progress};
pub use quicstamp_proto::Rate;
pub use resume::{CarefulResume, Handover, Phase, Saved};
pub use summary::{Percentiles, Summary, Unknown};
