//! The kernel programs: each stamps the datagrams for registered sockets, and changes nothing.
//!
//! The daemon embeds the compiled object. Run `cargo xtask build-ebpf` after a change here or in
//! `quicstamp-common`.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod clock;
mod maps;
mod opaque;
mod stamp;
mod trace;
mod xdp;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{btf_tracepoint, fentry, xdp};
use aya_ebpf::programs::{BtfTracePointContext, FEntryContext, XdpContext};

/// In the driver. Nothing below it can write to the frame or choose another verdict.
#[xdp(frags)]
fn quicstamp(context: XdpContext) -> u32 {
    stamp::stamp(&context, &xdp::Frame::new(&context));
    XDP_PASS
}

/// Just ahead of GRO. The daemon loads it for `napi_gro_frags_entry` too.
#[btf_tracepoint(function = "napi_gro_receive_entry")]
fn quicstamp_trace(context: BtfTracePointContext) {
    trace::with_buffer(&context, |buffer| stamp::stamp(&context, buffer));
}

/// Ahead of `clock_settime` on any NIC's clock.
#[fentry(function = "pc_clock_settime")]
fn quicstamp_set(_: FEntryContext) {
    clock::expect_step();
}

/// Ahead of `clock_adjtime` on one, which mostly only steers it.
#[fentry(function = "pc_clock_adjtime")]
fn quicstamp_shift(context: FEntryContext) {
    const ADJ_SETOFFSET: u32 = 0x100;
    // SAFETY: the argument is a `timex`, which begins with its modes. The verifier checks that.
    if unsafe { context.arg::<*const u32>(1).read_volatile() } & ADJ_SETOFFSET != 0 {
        clock::expect_step();
    }
}

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    // The verifier rejects this loop, so a program that could panic does not load.
    loop {}
}

#[cfg(target_arch = "bpf")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
