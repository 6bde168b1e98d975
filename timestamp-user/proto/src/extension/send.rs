//! What happens to a packet between the stack and encryption.

use std::cell::LazyCell;
use std::time::Instant;

use super::{Extension, Packet};
use crate::ack::Ack;
use crate::codepoint::frame::TIME_STAMP;
use crate::departures::Departure;
use crate::format::Outgoing;
use crate::frame::Frame;
use crate::path::AckDue;
use crate::rewriter::{Extended, Rewriter};
use crate::room::Built;
use crate::{Reserve, varint};

impl Extension {
    /// Takes the plaintext of a packet that will be `size` bytes on the wire.
    ///
    /// `payload` ends in the [`reserve`](Self::reserve) that the stack left free. The stack's ACKs
    /// grow into it, and the remainder becomes PADDING. No ACK is ever added: one for a packet
    /// that the stack has dropped would lose data.
    pub fn on_send(
        &mut self,
        packet: Packet,
        payload: &mut [u8],
        size: usize,
        now: impl Fn() -> Instant,
    ) {
        self.on_send_with(packet, payload, self.reserve(packet.level), size, now);
    }

    /// Like [`on_send`](Self::on_send), for a `payload` that ends in `reserve` free bytes.
    ///
    /// A stack keeps what [`reserve_at`](Self::reserve_at) says, if that holds no frame back.
    /// Stamps that then find no room wait, and may [prompt](Self::prompts_ack) another ACK.
    #[inline]
    pub fn on_send_with(
        &mut self,
        packet: Packet,
        payload: &mut [u8],
        reserve: usize,
        size: usize,
        now: impl Fn() -> Instant,
    ) {
        let reserve = reserve.min(payload.len());
        self.was_short_of_room |= reserve < self.reserve(packet.level);
        let room = reserve.saturating_sub(self.least_reserve(packet.level));
        let mut built = Built::new(payload.len() - reserve, room);
        let data_len = match Frame::sole_data(payload).filter(|_| reserve == 0) {
            Some(frame) => {
                built.note(&frame);
                frame.data_len()
            }
            None => self.rewrite(packet, Rewriter::new(payload, reserve), &mut built, &now),
        };
        built.number = packet.number;
        let elicits_ack = built.elicits_ack;
        self.room.on_built(built);
        // Only a packet that elicits an ACK leads to a prompt, so two ends cannot go on for ever.
        if elicits_ack && std::mem::take(&mut self.was_short_of_room) {
            self.paths.note_stranded();
        }
        let now = LazyCell::new(now);
        if let Some(exchange) = self.exchange.as_mut().filter(|_| packet.path == 0 && data_len > 0)
        {
            exchange.note_data(packet.number, || Departure {
                time: *now,
                size: data_len,
                elicits_ack,
            });
        }
        self.note_departure(packet, size, elicits_ack, || *now);
        self.paths.release_abandoned();
        if self.reserve > 0 {
            self.shrink_reserve();
        }
    }

    /// The last `count` packets of `path` are about to leave in one system call. Their samples get
    /// that time, in place of the one from [`on_send`](Self::on_send).
    pub fn on_transmit(&mut self, path: u32, count: usize, now: impl FnOnce() -> Instant) {
        if let (Some(_), Some(path)) = (&self.collector, self.paths.get(path)) {
            path.departures.retime(count, now());
        }
    }

    /// Returns how many of the application's bytes the packet has.
    #[inline(never)]
    fn rewrite(
        &mut self,
        packet: Packet,
        mut rewriter: Rewriter<'_>,
        built: &mut Built,
        now: impl Fn() -> Instant,
    ) -> usize {
        self.add_path_data(packet, &mut rewriter);
        let mut data_len = 0;
        while let Ok(Some(frame)) = Frame::parse(rewriter.unread()) {
            data_len += frame.data_len();
            built.note(&frame);
            self.closed |= frame.closes();
            if let Some(path) = frame.abandoned_path() {
                self.paths.abandon(path);
            }
            let len = frame.bytes.len();
            let Some(ack) = frame.ack else {
                rewriter.keep(len);
                continue;
            };
            let mut section = [0; Reserve::MAX];
            match self.extend(&ack, rewriter.spare(), &mut section, &now) {
                Some(extended) => rewriter.extend(&extended),
                None => rewriter.keep(len),
            }
        }
        if built.has_ack {
            self.add_time_stamp(packet, &mut rewriter, now);
        }
        rewriter.finish();
        data_len
    }

    /// The ACK goes without one if there is no room.
    fn add_time_stamp(
        &mut self,
        packet: Packet,
        out: &mut Rewriter<'_>,
        now: impl Fn() -> Instant,
    ) {
        let Some(Outgoing::Frame { exponent }) = self.terms().outgoing else {
            return;
        };
        let ticks = exponent.ticks(now().saturating_duration_since(self.start));
        if varint::len(TIME_STAMP) + varint::len(ticks) <= out.spare() {
            [TIME_STAMP, ticks].into_iter().for_each(|value| out.put_integer(value));
            self.paths
                .open(packet.path)
                .into_iter()
                .for_each(|path| path.stats.timestamps_sent += 1);
        }
    }

    /// The frames elicit an ACK and do not probe, so they go only where the stack has put such a one.
    fn add_path_data(&mut self, packet: Packet, rewriter: &mut Rewriter<'_>) {
        if packet.path != 0 || self.unsent_len(packet.level) == 0 {
            return;
        }
        let mut rest = rewriter.unread();
        loop {
            match Frame::parse(rest) {
                Ok(Some(frame)) if frame.elicits_ack() && !frame.is_probing() => break,
                Ok(Some(frame)) => rest = &rest[frame.bytes.len()..],
                _ => return,
            }
        }
        let for_acks = self.min_reserve();
        if let Some(exchange) = &mut self.exchange {
            exchange.send(packet.level, packet.number, |frame| {
                let fits = frame.len() + for_acks <= rewriter.spare();
                if fits {
                    rewriter.put(frame);
                }
                fits
            });
        }
    }

    /// Plans an extended form of `ack` that grows by `spare` bytes at most, unless it is to stay
    /// plain.
    fn extend<'a>(
        &mut self,
        ack: &Ack<'_>,
        spare: usize,
        buffer: &'a mut [u8; Reserve::MAX],
        now: impl Fn() -> Instant,
    ) -> Option<Extended<'a>> {
        let (terms, wanted_by_all) = (self.terms(), self.paths.sum(|path| path.wanted));
        let path = self.paths.open(ack.path.unwrap_or(0))?;
        // Stamps that do not fit wait for the next arrival to make room, since only that brings
        // another ACK.
        let wanted_by_others = wanted_by_all - std::mem::take(&mut path.wanted);
        (path.ack_len, path.ack_due) = (ack.fields.ecn.end + 8, AckDue::No);
        path.arrivals.acknowledge(ack);

        let (ty, features) = terms.extend(ack.ty)?;
        let share = spare - wanted_by_others.min(spare / 2);
        let room = (share + ack.fields.head.start)
            .checked_sub(varint::len(ty) + features.map_or(0, varint::len))?;
        let mut extended =
            Extended { ty, fields: ack.fields.clone(), time_stamp: None, features, section: &[] };
        let count = match terms.outgoing? {
            Outgoing::TimeStamp { exponent } => {
                let ticks = exponent.ticks(now().saturating_duration_since(self.start));
                extended.time_stamp = Some((varint::len(ticks) <= room).then_some(ticks)?);
                1
            }
            Outgoing::Frame { .. } => return None,
            Outgoing::Ranges(rules) => {
                let out = &mut buffer[..room.min(Reserve::MAX)];
                let (len, count) = path.arrivals.write(ack.largest, rules, out)?;
                extended.section = &buffer[..len];
                count
            }
        };
        path.is_stranded &= count == 0;
        path.stats.timestamps_sent += count as u64;
        (count > 0 || terms.compulsory).then_some(extended)
    }

    #[inline]
    fn note_departure(
        &mut self,
        packet: Packet,
        size: usize,
        elicits_ack: bool,
        now: impl Fn() -> Instant,
    ) {
        // A Time Stamp is about the largest packet, whatever that holds.
        let all = !self.terms().format.stamps_each_packet();
        let Some(path) = self.collector.as_ref().and_then(|_| self.paths.open(packet.path)) else {
            return;
        };
        path.stats.packets_sent += u64::from(elicits_ack);
        if elicits_ack || all {
            path.departures.push(packet.number, Departure { time: now(), size, elicits_ack });
        } else {
            path.departures.skip();
        }
    }
}
