//! Time from the NIC: finding it, turning it on, and following its clock.

mod filter;
mod follower;
mod nic;
mod tracker;

pub(crate) use self::filter::{Filter, restore};
pub(crate) use self::follower::Follower;
pub(crate) use self::nic::{Nic, xdp_function};
pub(crate) use self::tracker::Tracker;

/// One moment on two clocks, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    /// The NIC's clock.
    pub(crate) nic: u64,
    /// `CLOCK_MONOTONIC`, outside any time namespace.
    pub(crate) kernel: u64,
    /// How far `kernel` may be off.
    pub(crate) uncertainty: u64,
}

/// Which packets a device stamps: `struct hwtstamp_config`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Stamping {
    /// `HWTSTAMP_FLAG_*`
    pub flags: u32,
    /// `HWTSTAMP_TX_*`
    pub tx_type: u32,
    /// `HWTSTAMP_FILTER_*`
    pub rx_filter: u32,
}

impl Stamping {
    pub(crate) const fn covers_all(self) -> bool {
        self.rx_filter == libc::HWTSTAMP_FILTER_ALL
    }
}
