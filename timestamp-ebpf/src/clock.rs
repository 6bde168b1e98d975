//! Chooses between the NIC's time and the kernel's.

use aya_ebpf::helpers::bpf_ktime_get_ns;
use quicstamp_common::clock::{Mapping, NO_HARDWARE, PLACEHOLDER_HELPER, Past, QUEUES, Verdict};
use quicstamp_common::ring::Record;

use crate::maps::{CLOCK, DOUBTED, LEAST_LAG, NEWEST, Word};

/// Setting a clock can take this many nanoseconds, where that goes through firmware or a slow bus.
const SETTING_TIME: u64 = 50_000_000;

/// Asks the driver for the time of the frame in `context`, which is zero if it has none. Without
/// hardware time this is a constant `None`, and the verifier removes all that depends on it.
#[inline(always)]
pub(crate) fn ask(context: usize) -> Option<u64> {
    let mut nic = 0;
    // SAFETY: the daemon turns this into a call of the kfunc, which has this signature, or into a
    // constant. aya can link no kfunc itself.
    let result = unsafe {
        let rx_timestamp: unsafe extern "C" fn(usize, *mut u64) -> i32 =
            core::mem::transmute(PLACEHOLDER_HELPER as usize);
        rx_timestamp(context, &raw mut nic)
    };
    (result != NO_HARDWARE).then_some(if result == 0 { nic } else { 0 })
}

/// The stamp of a packet of `queue`, which the NIC stamped `nic` and the program saw at `now`.
#[inline(always)]
pub(crate) fn stamp(nic: u64, queue: u32, now: u64) -> Option<Record> {
    // SAFETY: the element is valid while the program runs. Each word is read once.
    let mapping = Mapping::from_words(unsafe { CLOCK.get_ptr(0)?.read_volatile() });
    let (newest, doubted) = (Word::at(&NEWEST, queue % QUEUES as u32)?, Word::at(&DOUBTED, 0)?);
    let verdict = mapping.judge(nic, now, Past { newest: newest.get(), doubted: doubted.get() });
    match verdict {
        Verdict::Hardware(time) => {
            newest.set(time);
            // A race between CPUs costs one observation.
            let least = Word::at(&LEAST_LAG, 0)?;
            if now - time < least.get() {
                least.set(now - time);
            }
        }
        Verdict::Doubt => doubted.set(now),
        Verdict::Kernel => {}
    }
    Some(mapping.stamp(verdict, now))
}

/// Somebody is about to step a clock, which may be this interface's.
#[inline(always)]
pub(crate) fn expect_step() {
    if let Some(doubted) = Word::at(&DOUBTED, 0) {
        // SAFETY: the helper has no preconditions.
        doubted.set(unsafe { bpf_ktime_get_ns() } + SETTING_TIME);
    }
}
