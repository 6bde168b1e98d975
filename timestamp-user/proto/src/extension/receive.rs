//! What happens to a packet between decryption and the stack.

use std::time::Instant;

use super::collect::Report;
use super::{Extension, Level, Packet};
use crate::ack::{Ack, AckType, Fields};
use crate::codepoint::frame::{ACK_FREQUENCY, IMMEDIATE_ACK, TIME_STAMP};
use crate::format::Outgoing;
use crate::frame::{Frame, PADDING, PING};
use crate::path::AckDue;
use crate::path_data::{Kind, PathData};
use crate::{AckFormat, Error, varint};

pub(super) const OUTSIDE_ONE_RTT: Error = Error::violation("timestamps outside a 1-RTT packet");

/// What the frames of one packet come to.
#[derive(Default)]
struct Content {
    elicits_ack: bool,
    has_ack: bool,
    /// Whether it may make an ACK due at once.
    is_urgent: bool,
    /// Whether it has PADDING by now.
    is_padded: bool,
}

impl Extension {
    /// Takes the plaintext of a packet that arrived at `stamp`, if that is known, and turns the
    /// extensions' frames into plain ones. Returns the payload's new length: a stack reads PADDING
    /// byte by byte, so long runs of it are cut out.
    ///
    /// From a frame on that is unknown, or malformed and not an extension's, the packet stays as
    /// it is for the stack to judge.
    #[inline]
    pub fn on_receive(
        &mut self,
        packet: Packet,
        payload: &mut [u8],
        stamp: Option<Instant>,
        now: impl Fn() -> Instant,
    ) -> Result<usize, Error> {
        if let Some(collector) = &mut self.collector {
            collector.take();
        }
        if let Some(exchange) = &mut self.exchange {
            exchange.clear_received();
        }
        let (is_next, first_copy) = self.paths.open(packet.path).map_or((false, false), |path| {
            (path.is_next(packet.number), path.admit(packet.number))
        });
        let Content { elicits_ack, has_ack, is_urgent, is_padded } =
            match Frame::sole_data(payload) {
                Some(_) => Content { elicits_ack: true, ..Content::default() },
                None => self
                    .strip_all(packet.level, payload, first_copy, || stamp.unwrap_or_else(&now))?,
            };
        // Towards a peer that wants nothing, no arrival moves the reserve.
        let is_mute = self.terms.as_ref().is_some_and(|terms| terms.outgoing.is_none());
        if !is_mute || self.exchange.is_some() {
            // A packet with an ACK does not probe, so one more frame in it cannot start a migration.
            self.prompts_ack = first_copy && has_ack && self.prompt(packet.level);
            if first_copy && (elicits_ack || self.prompts_ack) {
                self.note_arrival(packet, stamp);
                let is_urgent = is_urgent || self.has_ack_frequency || self.prompts_ack;
                self.foresee_ack(packet.path, is_urgent || !is_next);
            }
            self.update_reserve();
        }
        Ok(if is_padded { squeeze(payload) } else { payload.len() })
    }

    /// Takes in what the extensions' frames say, and leaves plain ones in their place.
    #[inline(never)]
    fn strip_all(
        &mut self,
        level: Level,
        mut rest: &mut [u8],
        first_copy: bool,
        arrived: impl Fn() -> Instant,
    ) -> Result<Content, Error> {
        self.must_drop(level, rest);
        let agreed = self.terms().incoming.filter(|_| level == Level::OneRtt);
        let (agreed, mut content) = (agreed.map(|_| self.terms().format), Content::default());
        // It may stand before its ACK, or behind.
        let sent_at = (agreed == Some(AckFormat::TimeStamp))
            .then(|| Frame::all(rest, agreed).find_map(|(_, frame)| frame.time_stamp()))
            .flatten();
        while !rest.is_empty() {
            if let Some(kind) = path_data_kind(rest) {
                self.on_path_data(kind, rest, first_copy)?;
            }
            if Frame::type_of(rest) == Ok(TIME_STAMP) {
                self.on_time_stamp(level, rest)?;
            }
            let frame = match Frame::parse_agreed(rest, agreed) {
                Ok(Some(frame)) => frame,
                Ok(None) => break,
                Err(error) => match ack_type(rest, agreed).filter(|ty| ty.addition.is_some()) {
                    Some(ty) => return self.check_ack(ty, level).and(Err(error)),
                    None => break,
                },
            };
            content.elicits_ack |= frame.elicits_ack();
            content.has_ack |= frame.ack.is_some();
            content.is_padded |= frame.ty == u64::from(PADDING);
            content.is_urgent |= frame.ty == IMMEDIATE_ACK;
            self.has_ack_frequency |= frame.ty == ACK_FREQUENCY;
            self.closed |= frame.closes();
            if let Some(path) = frame.abandoned_path() {
                self.paths.abandon(path);
            }
            let mut extended = None;
            if let Some(ack) = &frame.ack {
                self.check_ack(ack.ty, level)?;
                self.on_ack(ack, sent_at, first_copy, &arrived)?;
                extended = ack.ty.addition.map(|_| (ack.ty.plain, ack.fields.clone()));
            }
            let len = frame.bytes.len();
            let (bytes, following) = rest.split_at_mut(len);
            if let Some((plain, fields)) = extended {
                strip(bytes, plain, fields);
                content.is_padded = true;
            }
            rest = following;
        }
        Ok(content)
    }

    /// Takes the frame at the start of `rest`, and leaves a PING, which elicits an ACK as it did.
    fn on_path_data(&mut self, kind: Kind, rest: &mut [u8], first_copy: bool) -> Result<(), Error> {
        let exchange = self.exchange.as_mut().filter(|exchange| exchange.may_receive(kind));
        let exchange = exchange.ok_or(Error::violation("this path data was not negotiated"))?;
        if let Some(data) = PathData::parse(rest)?.filter(|_| first_copy) {
            exchange.receive(data);
        }
        let len = Frame::parse(rest)?.map_or(1, |frame| frame.bytes.len());
        rest[..len].fill(PADDING);
        rest[0] = PING;
        Ok(())
    }

    /// Leaves PADDING in place of the frame at the start of `rest`.
    fn on_time_stamp(&self, level: Level, rest: &mut [u8]) -> Result<(), Error> {
        if level != Level::OneRtt {
            return Err(OUTSIDE_ONE_RTT);
        }
        if !self.terms().takes_time_stamp {
            return Err(Error::violation("TIME_STAMP frames were not negotiated"));
        }
        let len = Frame::parse(rest)?.map_or(0, |frame| frame.bytes.len());
        rest[..len].fill(PADDING);
        Ok(())
    }

    /// mvfst sends its frames wherever they are offered, whichever format holds and in any packet.
    pub(super) fn tolerates(&self, ty: AckType) -> bool {
        self.config.formats.has(AckFormat::Mvfst) && ty.is_of(AckFormat::Mvfst)
    }

    fn check_ack(&self, ty: AckType, level: Level) -> Result<(), Error> {
        let terms = self.terms();
        let reason = match ty.addition {
            None if terms.compulsory
                && ty.extended(terms.format).is_some()
                && level == Level::OneRtt =>
            {
                "a plain ACK where a timestamped one was negotiated"
            }
            None => return Ok(()),
            Some(_) if level != Level::OneRtt => return Err(OUTSIDE_ONE_RTT),
            Some(_) if self.tolerates(ty) => return Ok(()),
            Some(_) if terms.incoming.is_none() || !ty.is_of(terms.format) => {
                "timestamps in this format were not negotiated"
            }
            Some(_) if ty.has_path() && !self.multipath => "multipath was not negotiated",
            Some(_) => return Ok(()),
        };
        Err(Error::violation(reason))
    }

    /// State is keyed by the frame's path, which need not be the packet's. `sent_at` is from the
    /// packet's TIME_STAMP frame.
    fn on_ack(
        &mut self,
        ack: &Ack<'_>,
        sent_at: Option<u64>,
        first_copy: bool,
        arrived: impl Fn() -> Instant,
    ) -> Result<(), Error> {
        const TOO_LATE: Error = Error::encoding("a Time Stamp exceeds 2^62-1 microseconds");

        let terms = self.terms();
        let exponent = terms.incoming.unwrap_or_default();
        let section = ack.timestamps.filter(|_| ack.ty.is_of(terms.format));
        let mut count = section.map_or(0, |section| section.count());
        if terms.is_open {
            // Only so far do both revisions say the same.
            count = section.map_or(0, |section| section.first_range_len());
        }
        if count > self.config.max_timestamps.into() {
            return Err(Error::violation("more timestamps than max_receive_timestamps_per_ack"));
        }
        let ranges = section.map(|section| section.decode(exponent)).transpose()?;
        let time_stamp =
            ack.time_stamp.or(sent_at).map(|ticks| exponent.time(ticks).ok_or(TOO_LATE));
        let time_stamp = time_stamp.transpose()?;

        let Some(path) = self.paths.get(ack.path.unwrap_or(0)).filter(|_| first_copy) else {
            return Ok(());
        };
        self.room.on_ack(ack);
        path.stats.timestamps_received += count + u64::from(time_stamp.is_some());
        let ack_delay = self.peer_delay_exponent.time(ack.delay).unwrap_or_default();
        if let (Some(exchange), None | Some(0)) = (&mut self.exchange, ack.path) {
            exchange.on_ack(ack);
            self.ack_delay = ack_delay;
        }
        let Some(collector) = &mut self.collector else {
            return Ok(());
        };
        let report = Report { ack, ack_delay, exponent, arrived: arrived() };
        if let Some(timestamps) = ranges {
            collector.add_ranges(path, &report, timestamps.take(count as usize));
        }
        if let Some(ticks) = ack.time_stamp.or(sent_at) {
            collector.add_time_stamp(path, &report, ticks);
        }
        path.departures.prune(ack.largest);
        Ok(())
    }

    /// Tells whether one more ACK is to fetch stranded stamps.
    fn prompt(&mut self, level: Level) -> bool {
        let (Some(Outgoing::Ranges(rules)), Level::OneRtt) = (self.terms().outgoing, level) else {
            return false;
        };
        let prompts = self.paths.stranded().next().is_some() && self.room.buy_prompt();
        for path in self.paths.stranded().filter(|_| prompts) {
            (path.is_stranded, path.ack_due) = (false, AckDue::Now);
            path.want_room(rules);
        }
        prompts
    }

    /// Only an ack-eliciting packet comes here. For any other no ACK need follow, and a reserve
    /// made for it would stay.
    #[inline]
    fn note_arrival(&mut self, packet: Packet, stamp: Option<Instant>) {
        let (Some(outgoing), Some(path)) = (self.terms().outgoing, self.paths.get(packet.path))
        else {
            return;
        };
        path.stats.packets_received += 1;
        if let Outgoing::Frame { .. } = outgoing {
            path.wanted = Outgoing::FRAME_LEN;
        }
        if let Outgoing::Ranges(rules) = outgoing
            && let Some(stamp) = stamp.filter(|&stamp| stamp > self.basis)
        {
            path.arrivals.insert(packet.number, stamp - self.basis, rules);
            path.want_room(rules);
        }
    }
}

/// Shortens each run of PADDING to one frame, and returns the new length.
fn squeeze(payload: &mut [u8]) -> usize {
    let (mut kept, mut read) = (0, 0);
    while read < payload.len() {
        let (len, keep) = match Frame::parse(&payload[read..]) {
            Ok(Some(frame)) if frame.ty == u64::from(PADDING) => {
                (frame.bytes.len(), 1 << (frame.bytes[0] >> 6))
            }
            Ok(Some(frame)) => (frame.bytes.len(), frame.bytes.len()),
            _ => (payload.len() - read, payload.len() - read),
        };
        if kept < read {
            payload.copy_within(read..read + keep, kept);
        }
        (kept, read) = (kept + keep, read + len);
    }
    kept
}

#[inline]
pub(super) fn path_data_kind(payload: &[u8]) -> Option<Kind> {
    Kind::find(Frame::type_of(payload).ok()?)
}

pub(super) fn ack_type(payload: &[u8], agreed: Option<AckFormat>) -> Option<AckType> {
    AckType::find(Frame::type_of(payload).ok()?, agreed)
}

/// Rewrites an extended ACK as PADDING, a plain ACK of type `plain`, and more PADDING.
pub(super) fn strip(frame: &mut [u8], plain: u64, Fields { head, tail, ecn }: Fields) {
    let tail_start = ecn.start - tail.len();
    let head_start = tail_start - head.len();
    frame.copy_within(tail, tail_start);
    frame.copy_within(head, head_start);
    let (padding, mut ty) = frame.split_at_mut(head_start - varint::len(plain));
    padding.fill(PADDING);
    varint::put(&mut ty, plain);
    frame[ecn.end..].fill(PADDING);
}
