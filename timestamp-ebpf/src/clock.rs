//! Chooses between the NIC's time and the kernel's.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::programs::XdpContext;
use quicstamp_common::clock::{Mapping, NO_HARDWARE, PLACEHOLDER_HELPER};
use quicstamp_common::ring::Record;

use crate::maps::{CLOCK, LAGS};
use crate::opaque::opaque;

/// The stamp of the frame, which XDP saw at `now`.
#[inline(always)]
pub(crate) fn stamp(context: &XdpContext, now: u64) -> Record {
    let mut nic = 0;
    // SAFETY: the daemon turns this into a call of the kfunc, which has this signature, or into a
    // constant. aya can link no kfunc itself.
    let result = unsafe {
        let rx_timestamp: unsafe extern "C" fn(*const xdp_md, *mut u64) -> i32 =
            core::mem::transmute(PLACEHOLDER_HELPER as usize);
        rx_timestamp(context.ctx, &raw mut nic)
    };
    // With the constant, the verifier removes all that follows.
    let Some(words) = (result != NO_HARDWARE).then(|| CLOCK.get_ptr(0)).flatten() else {
        return Record::new(now, Record::KERNEL);
    };
    // SAFETY: the element is valid while the program runs. Each word is read once.
    let mapping = Mapping::from_words(unsafe { words.read_volatile() });
    let lag = mapping.lag(if result == 0 { nic } else { 0 }, now);
    if let Some(lag) = lag {
        note(lag);
    }
    mapping.stamp(lag, now)
}

/// Widens the range that the daemon collects. A race between CPUs costs one observation.
#[inline(always)]
fn note(lag: u64) {
    let Some(range) = LAGS.get_ptr_mut(0) else {
        return;
    };
    // SAFETY: the element is valid while the program runs, and holds two aligned words.
    unsafe {
        let least = opaque(range as usize) as *mut u64;
        let most = least.add(1);
        if lag < least.read_volatile() {
            least.write_volatile(lag);
        }
        if lag > most.read_volatile() {
            most.write_volatile(lag);
        }
    }
}
