//! What happens to a packet between the stack and encryption.

use std::ops::Range;
use std::time::Instant;

use super::{Extension, Level};
use crate::ack::Ack;
use crate::departures::Departure;
use crate::frame::{Frame, PADDING};
use crate::{Reserve, varint};

impl Extension {
    /// Takes the plaintext of a packet that will be `size` bytes on the wire.
    ///
    /// A 1-RTT `payload` ends in the [`reserve`](Self::reserve) that the stack left free. The
    /// stack's ACK grows into it, and the remainder becomes PADDING. No ACK is ever added: one for
    /// a packet that the stack has dropped would lose data.
    pub fn on_send(
        &mut self,
        level: Level,
        packet_number: u64,
        payload: &mut [u8],
        size: usize,
        now: impl Fn() -> Instant,
    ) {
        let reserve = if level == Level::OneRtt { self.reserve.min(payload.len()) } else { 0 };
        if reserve == 0 && self.collector.is_none() {
            return;
        }
        let used = payload.len() - reserve;

        let (mut offset, mut elicits_ack, mut ack) = (0, false, None);
        while let Ok(Some(frame)) = Frame::parse(&payload[offset..used]) {
            elicits_ack |= frame.elicits_ack();
            let place = offset..offset + frame.bytes.len();
            offset = place.end;
            ack = ack.or(frame.ack.map(|ack| (place, ack)));
        }

        if reserve > 0 {
            let mut section = [0; Reserve::MAX];
            match ack.and_then(|(place, ack)| self.extend(place, &ack, reserve, &mut section)) {
                Some(edit) => edit.apply(payload, reserve),
                // The last frame may have no length, so the padding cannot follow it.
                None => pad_at(payload, 0, reserve),
            }
        }
        if elicits_ack && let Some(collector) = &mut self.collector {
            self.stats.packets_sent += 1;
            collector.departures.push(packet_number, Departure { time: now(), size });
        }
    }

    /// Plans the extended form of the ACK at `place`, unless there is no stamp for it.
    fn extend<'a>(
        &mut self,
        place: Range<usize>,
        ack: &Ack<'_>,
        reserve: usize,
        buffer: &'a mut [u8; Reserve::MAX],
    ) -> Option<Edit<'a>> {
        let ty = ack.ty.extended_type();
        let room = (place.len() + reserve).checked_sub(varint::len(ty) + ack.fields.len())?;
        let mut unused = &mut buffer[..];
        let count =
            self.reporter.as_mut()?.arrivals.write(ack, room.min(Reserve::MAX), &mut unused);
        let len = Reserve::MAX - unused.len();
        self.stats.timestamps_sent += count as u64;
        // Stamps that did not fit wait for the next arrival to make room, since only that brings
        // another ACK.
        self.set_reserve(0);
        let fields = place.end - ack.fields.len()..place.end;
        (count > 0).then(|| Edit { start: place.start, fields, ty, section: &buffer[..len] })
    }
}

/// Gives the ACK at `start` a new type and a section.
struct Edit<'a> {
    start: usize,
    fields: Range<usize>,
    ty: u64,
    section: &'a [u8],
}

impl Edit<'_> {
    fn apply(self, payload: &mut [u8], reserve: usize) {
        pad_at(payload, self.fields.end, reserve);
        let fields_start = self.start + varint::len(self.ty);
        let fields_end = fields_start + self.fields.len();
        payload.copy_within(self.fields, fields_start);
        varint::put(&mut &mut payload[self.start..], self.ty);
        payload[fields_end..][..self.section.len()].copy_from_slice(self.section);
    }
}

/// Moves the `reserve` from the end of `payload` to `offset`, as PADDING.
fn pad_at(payload: &mut [u8], offset: usize, reserve: usize) {
    payload.copy_within(offset..payload.len() - reserve, offset + reserve);
    payload[offset..offset + reserve].fill(PADDING);
}
