//! The XDP program: stamps each datagram for a registered socket, and passes every frame.
//!
//! The daemon embeds the compiled object. Run `cargo xtask build-ebpf` after a change here or in
//! `quicstamp-common`.

#![no_std]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod clock;
mod frame;
mod maps;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::info;
use quicstamp_common::maps::Counter;
use quicstamp_common::packet::{Skip, Udp};
use quicstamp_common::quic::{Connection, Fingerprint};
use quicstamp_common::ring::{Blocks, Push, Record, Rings};

use crate::frame::Frame;
use crate::maps::{Listener, count};

/// The entry point. Nothing below it can write to the frame or choose another verdict.
#[xdp(frags)]
fn quicstamp(context: XdpContext) -> u32 {
    if stamp(&context) == Err(Skip::Unparseable) {
        count(Counter::Unparseable);
    }
    XDP_PASS
}

#[inline(always)]
fn stamp(context: &XdpContext) -> Result<(), Skip> {
    let frame = &Frame::new(context);
    let udp = Udp::parse(frame)?;
    if !maps::port_is_registered(udp.port) {
        return Err(Skip::Other);
    }
    // Read the clock ahead of the lookups, whose cache misses would become jitter.
    // SAFETY: the helper has no preconditions.
    let now = unsafe { bpf_ktime_get_ns() };

    let local = udp.destination(frame).ok_or(Skip::Unparseable)?;
    let listener = Listener::at(&local).ok_or(Skip::Other)?;
    let header = listener.block(0).ok_or(Skip::Other)?.header();
    // The hash map reuses a deleted route's memory at once, so confirm where the route led.
    if header.port != udp.port || (header.device != 0 && header.device != frame.device()) {
        return Err(Skip::Other);
    }

    let fingerprint = Fingerprint::read(frame, udp.payload, udp.len).ok_or(Skip::Unparseable)?;
    let connection = match header.id_len {
        0 => udp.source(frame).map(|peer| Connection::from_peer(header.key, &peer)),
        id_len => Connection::from_id(header.key, id_len, frame, udp.payload, udp.len),
    };
    let connection = connection.ok_or(Skip::Unparseable)?;
    let claim = Rings::new(&listener, header).claim(connection, now).ok_or(Skip::Other)?;

    let record = clock::stamp(context, now);
    let outcome = claim.ring.push(fingerprint, record);
    count(match outcome {
        Push::Stored if record.code() == Record::HARDWARE => Counter::Hardware,
        Push::Stored => Counter::Kernel,
        Push::Duplicate => Counter::Duplicate,
        Push::Crowded => Counter::Crowded,
    });
    if outcome == Push::Stored && claim.shared && count(Counter::SharedRing) == 1 {
        report_sharing(context, udp.port);
    }
    Ok(())
}

/// Runs once per interface and CPU.
#[inline(always)]
fn report_sharing(context: &XdpContext, port: u16) {
    info!(context, "connections to port {} have begun to share rings", port);
}

/// Hides where a value came from. The optimiser would otherwise drop or rearrange checks
/// on the strength of facts that the verifier does not know.
#[inline(always)]
fn opaque(mut value: usize) -> usize {
    // SAFETY: the template is a comment, so no instruction runs.
    unsafe {
        core::arch::asm!("/* {} */", inout(reg) value, options(nomem, nostack, preserves_flags))
    };
    value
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
