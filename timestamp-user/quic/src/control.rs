//! Congestion controllers that wrap the stack's own.

pub(crate) mod governor;
pub(crate) mod low_latency;
