//! Writes a packet's stamp to its listener's ring, wherever the packet was seen.

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::bpf_ktime_get_ns;
use aya_log_ebpf::info;
use quicstamp_common::maps::Counter;
use quicstamp_common::packet::{Bytes, Skip, Udp};
use quicstamp_common::quic::{Connection, Fingerprint};
use quicstamp_common::ring::{Blocks, Push, Record, Rings};

use crate::clock;
use crate::maps::{self, Listener, count};
use crate::opaque::unbounded;

/// A packet, as a kind of program sees it.
pub(crate) trait Packet: Bytes {
    fn udp(&self) -> Result<Udp, Skip>;

    /// The index of the device that received it.
    fn device(&self) -> u32;

    /// Whether it is really several, which have no times of their own any more.
    fn is_merged(&self) -> bool;

    /// The time on the NIC's clock or zero, and its receive queue, if the program has hardware time.
    fn hardware(&self) -> Option<(u64, u32)>;
}

#[inline(always)]
pub(crate) fn stamp(context: &impl EbpfContext, packet: &impl Packet) {
    match try_stamp(context, packet) {
        Ok(()) => {}
        Err(Skip::Unparseable) => _ = count(Counter::Unparseable),
        Err(Skip::Other) => _ = count(Counter::Other),
    }
}

#[inline(always)]
fn try_stamp(context: &impl EbpfContext, frame: &impl Packet) -> Result<(), Skip> {
    let udp = frame.udp()?;
    if !maps::port_is_registered(udp.port) {
        return Err(Skip::Other);
    }
    // Read the clock ahead of the lookups, whose cache misses would become jitter.
    // SAFETY: the helper has no preconditions.
    let now = unsafe { bpf_ktime_get_ns() };
    if frame.is_merged() {
        return Err(Skip::Other);
    }
    // The verifier would follow the rest anew for each chain of headers that leads here.
    let udp = udp.hidden_by(|offset| unbounded(offset, now));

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

    let record = match frame.hardware() {
        Some((nic, queue)) => clock::stamp(nic, queue, now).ok_or(Skip::Other)?,
        None => Record::new(now, Record::KERNEL),
    };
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
fn report_sharing(context: &impl EbpfContext, port: u16) {
    info!(context, "connections to port {} have begun to share rings", port);
}
