//! Time from the NIC: finding it, turning it on, and following its clock.

mod device;
mod filter;
mod follower;
mod tracker;

use std::io;
use std::sync::Arc;

use aya_obj::generated::bpf_insn;

pub use self::device::{Kfunc, probe};
pub(crate) use self::filter::{Filter, restore};
pub(crate) use self::follower::Follower;
pub(crate) use self::tracker::Tracker;

/// Finds the hardware of the device with an index, or says why there is none to use.
pub type Probe = Arc<dyn Fn(u32) -> Result<Arc<dyn Nic>, String> + Send + Sync>;

/// All that the daemon asks of a NIC that stamps packets. No virtual device does, so the tests
/// bring a simulated one.
pub trait Nic: Send + Sync {
    /// Points the instruction at `call` to the function that yields a packet's hardware time.
    fn link(&self, instructions: &mut Vec<bpf_insn>, call: usize);
    /// Reads the NIC's clock against the kernel's.
    fn read_clock(&self) -> io::Result<Reading>;
    /// `SIOCGHWTSTAMP`
    fn stamping(&self) -> io::Result<Stamping>;
    /// `SIOCSHWTSTAMP`
    fn set_stamping(&self, stamping: Stamping) -> io::Result<()>;
}

/// One moment on two clocks, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    /// The NIC's clock.
    pub nic: u64,
    /// `CLOCK_MONOTONIC`, outside any time namespace.
    pub kernel: u64,
    /// How far `kernel` may be off.
    pub uncertainty: u64,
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
