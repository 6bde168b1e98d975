//! What happens to a packet between decryption and the stack.

use std::time::{Duration, Instant};

use super::{Collector, Extension, Level, Sample, Stats};
use crate::ack::{Ack, AckType};
use crate::frame::{Frame, PADDING, Timestamp};
use crate::{Error, varint};

const OUTSIDE_ONE_RTT: Error = Error::violation("receive timestamps outside a 1-RTT packet");

/// How much longer the extended frame type is than the plain one.
const TYPE_GROWTH: usize = 3;

impl Extension {
    /// Refuses the extension's frames in the plaintext of an Initial or a Handshake packet.
    pub fn check_handshake_packet(mut payload: &[u8]) -> Result<(), Error> {
        while !is_extension(payload) {
            let Ok(Some(frame)) = Frame::parse(payload) else {
                return Ok(());
            };
            payload = &payload[frame.bytes.len()..];
        }
        Err(OUTSIDE_ONE_RTT)
    }

    /// Takes the plaintext of a packet that arrived at `stamp`, if that is known, and turns the
    /// extension's frames into plain ones of the same length.
    ///
    /// From a frame on that is unknown, or malformed and not the extension's, the packet stays as
    /// it is for the stack to judge.
    pub fn on_receive(
        &mut self,
        level: Level,
        packet_number: u64,
        payload: &mut [u8],
        stamp: Option<Instant>,
        now: impl Fn() -> Instant,
    ) -> Result<(), Error> {
        let first_copy = self.window.insert(packet_number);
        let mut elicits_ack = false;
        let mut rest = payload;
        while !rest.is_empty() {
            let extension = is_extension(rest);
            if extension {
                self.check_allowed(level)?;
            }
            let frame = match Frame::parse(rest) {
                Ok(Some(frame)) => frame,
                Err(error) if extension => return Err(error),
                Ok(None) | Err(_) => break,
            };
            elicits_ack |= frame.elicits_ack();
            let len = frame.bytes.len();
            let mut plain = None;
            if let Some(ack) = &frame.ack {
                self.on_ack(ack, first_copy, || stamp.unwrap_or_else(&now))?;
                plain = extension.then_some((ack.ty.plain, ack.fields.len()));
            }
            let (bytes, following) = rest.split_at_mut(len);
            if let Some((ty, fields_len)) = plain {
                strip(bytes, ty, fields_len);
            }
            rest = following;
        }
        if first_copy && elicits_ack {
            self.note_arrival(packet_number, stamp);
        }
        Ok(())
    }

    fn check_allowed(&self, level: Level) -> Result<(), Error> {
        if level != Level::OneRtt {
            return Err(OUTSIDE_ONE_RTT);
        }
        if self.config.max_timestamps == 0 {
            return Err(Error::violation("receive timestamps were not negotiated"));
        }
        Ok(())
    }

    fn on_ack(
        &mut self,
        ack: &Ack<'_>,
        first_copy: bool,
        acked: impl Fn() -> Instant,
    ) -> Result<(), Error> {
        if let Some(section) = ack.timestamps {
            if section.count() > self.config.max_timestamps.into() {
                return Err(Error::violation(
                    "more timestamps than max_receive_timestamps_per_ack",
                ));
            }
            let timestamps = section.decode(self.config.exponent)?;
            if !first_copy {
                return Ok(());
            }
            self.stats.timestamps_received += section.count();
            if let Some(collector) = &mut self.collector {
                let tick = Duration::from_micros(1 << self.config.exponent.get());
                collector.add(timestamps, tick, acked(), &mut self.stats);
            }
        }
        if let Some(collector) = &mut self.collector {
            collector.departures.prune(ack.largest);
        }
        Ok(())
    }

    /// Only an ack-eliciting packet comes here. For any other no ACK need follow, and a reserve
    /// made for it would stay.
    fn note_arrival(&mut self, packet_number: u64, stamp: Option<Instant>) {
        let Some(reporter) = &mut self.reporter else {
            return;
        };
        self.stats.packets_received += 1;
        let Some(stamp) = stamp.filter(|&stamp| stamp > self.basis) else {
            return;
        };
        let micros = (stamp - self.basis).as_micros() as u64;
        reporter.arrivals.insert(packet_number, micros >> reporter.exponent.get());
        let wanted = TYPE_GROWTH + reporter.arrivals.section_len();
        self.set_reserve(wanted);
    }
}

impl Collector {
    fn add(
        &mut self,
        newest_first: impl Iterator<Item = Timestamp>,
        tick: Duration,
        acked: Instant,
        stats: &mut Stats,
    ) {
        let start = self.samples.len();
        for Timestamp { packet_number, time: received } in newest_first {
            let Some(departure) = self.departures.take(packet_number) else {
                continue;
            };
            let (sent, size) = (departure.time, departure.size);
            if self.plausibility.admit(sent, received, tick, acked) {
                self.samples.push_back(Sample { packet_number, size, sent, received, acked });
            } else {
                stats.implausible += 1;
            }
        }
        let end = self.samples.len();
        for offset in 0..(end - start) / 2 {
            self.samples.swap(start + offset, end - 1 - offset);
        }
        let excess = end.saturating_sub(self.capacity);
        self.samples.drain(..excess);
        stats.overflowed += excess as u64;
    }
}

fn is_extension(payload: &[u8]) -> bool {
    Frame::type_of(payload).ok().and_then(AckType::find).is_some_and(|ty| ty.extended)
}

/// Rewrites an extended ACK as PADDING, a plain ACK of type `plain`, and more PADDING.
fn strip(frame: &mut [u8], plain: u64, fields_len: usize) {
    let (ty, rest) = frame.split_at_mut(1 << (frame[0] >> 6));
    let (padding, mut ty) = ty.split_at_mut(ty.len() - varint::len(plain));
    padding.fill(PADDING);
    varint::put(&mut ty, plain);
    rest[fields_len..].fill(PADDING);
}
