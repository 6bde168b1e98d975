//! How much of the reserve a packet gets: a state machine without I/O and without a clock.
//!
//! The *reserve* is the room that waiting stamps need behind a stack's frames. It is taken from the
//! application, and can harm it in three ways:
//!
//! - It **splits** what would have been one packet in two. The second may wait for the congestion window.
//! - It **crowds out** the ACK behind a datagram, which then needs a packet of its own.
//! - It **displaces** a datagram that no longer fits. The stack sends stream data in its place.
//!
//! None can be foreseen, since the stack does not say what waits, but each shows afterwards. So
//! each packet earns a little *credit*, and each harm costs much of it. Without credit, a packet gets
//! only what the application's recent datagrams leave free. Stamps that find no room wait, and
//! go with a later ACK or not at all. To *prompt* the stack for such an ACK costs credit too.

use crate::Reserve;
use crate::ack::Ack;
use crate::frame::Frame;

/// Each packet earns one. So harm is done in one packet of so many at most.
const PRICE: u8 = 16;

/// What a connection begins with, and the most that it saves.
const SAVINGS: u8 = 3 * PRICE;

/// What has been sent is remembered for one to two times so many packets.
const MEMORY: u16 = 256;

/// What the frames of a packet can take on any path.
const LEAST_CAPACITY: usize = 1170;

/// For so many packets after one with datagrams, more of them may be waiting.
const BACKLOG: u8 = 64;

/// The headers of frames that are written once if two packets are one, and a margin.
const OVERLAP: usize = 32;

/// No batch goes on behind a packet this short. In a batch, no packet has more room than the first.
const SHORT: usize = 600;

/// Where a packet stands among those that a stack builds in one go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    /// An ACK that is due goes here.
    #[default]
    First,
    /// Behind another.
    Later,
}

/// What would like room in the next packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) bytes: usize,
    /// The most that the stack's own ACK takes.
    pub(crate) ack_len: usize,
    /// Whether the stack is sure to write one.
    pub(crate) is_ack_due: bool,
    /// Whether path data waits, which cannot go in parts, nor with an ACK alone.
    pub(crate) has_path_data: bool,
}

/// A packet that the stack has built.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Built {
    pub(crate) number: u64,
    /// The bytes of its frames.
    len: usize,
    /// The room behind them, beyond what every packet has.
    room: usize,
    /// The bytes of its datagrams. One that is no longer than a reserve finds a place anywhere.
    datagrams: usize,
    /// Whether stream data fills it up.
    is_full: bool,
    pub(crate) has_ack: bool,
    pub(crate) elicits_ack: bool,
    /// Whether it is nearly all PADDING, as a probe for the path's MTU is.
    is_probe: bool,
}

impl Built {
    pub(crate) fn new(len: usize, room: usize) -> Self {
        Self { len, room, ..Self::default() }
    }

    #[inline]
    pub(crate) fn note(&mut self, frame: &Frame<'_>) {
        if frame.is_datagram() && frame.bytes.len() > Reserve::MAX {
            self.datagrams += frame.bytes.len();
        }
        self.is_full |= frame.is_endless_stream();
        self.has_ack |= frame.ack.is_some();
        self.elicits_ack |= frame.elicits_ack();
        self.is_probe |= frame.ty == 0 && frame.bytes.len() > LEAST_CAPACITY - OVERLAP;
    }
}

/// The largest of the values in the last packets.
#[derive(Clone, Copy, Debug, Default)]
struct Recent([usize; 2]);

impl Recent {
    fn get(self) -> usize {
        self.0[0].max(self.0[1])
    }

    fn note(&mut self, value: usize) {
        self.0[0] = self.0[0].max(value);
    }

    fn age(&mut self) {
        self.0 = [0, self.0[0]];
    }
}

#[derive(Debug)]
pub(crate) struct Room {
    credit: u8,
    age: u16,
    /// What a packet that stream data fills can hold. It is zero unless a stream has much to send.
    capacity: Recent,
    /// What datagrams take of one packet.
    datagrams: Recent,
    /// The number and the length of a probe for the MTU that is on its way.
    probe: Option<(u64, usize)>,
    /// The length of the last one that has passed.
    probed: usize,
    /// What the last datagrams took, and for how many more packets others like them may be waiting.
    backlog: (usize, u8),
    /// For so many more packets, room waits for an ACK that is due. It has done harm without one.
    wariness: u16,
    last: Built,
    /// The room that has pushed frames on to later packets of this go.
    pushed: usize,
    /// Of the next packet.
    pub(crate) place: Place,
}

impl Default for Room {
    fn default() -> Self {
        let (age, capacity, datagrams, backlog, wariness, last, pushed, place) = Default::default();
        let (credit, probe, probed) = (SAVINGS, None, LEAST_CAPACITY);
        Self {
            credit,
            age,
            capacity,
            datagrams,
            probe,
            probed,
            backlog,
            wariness,
            last,
            pushed,
            place,
        }
    }
}

impl Room {
    /// How much of `claim` a packet in `place` gets.
    #[inline]
    pub(crate) fn grant(&self, claim: Claim, place: Place) -> usize {
        let Built { len, room, datagrams, is_full, .. } = self.last;
        let follows_short = room > 0 && len < SHORT;
        let is_open = match place {
            // The stream data may have displaced a datagram of a size that was never seen.
            Place::First => !(room > 0 && is_full && datagrams == 0),
            Place::Later => claim.has_path_data && follows_short,
        };
        if !is_open {
            return 0;
        }
        let free = self.free(claim.ack_len);
        // Beside a busy stream the harm is certain. So it must be the only way, and bring an ACK.
        let displaces = self.capacity.get() > 0 && self.datagrams.get() > 0;
        let is_worth_it = match claim.is_ack_due {
            true => !displaces || free < Reserve::MIN,
            false => !displaces && self.wariness == 0,
        };
        match self.credit >= PRICE && (is_worth_it || claim.has_path_data) {
            true => claim.bytes,
            false => claim.bytes.min(free),
        }
    }

    /// What is known to stay free beside datagrams and an ACK.
    fn free(&self, ack_len: usize) -> usize {
        match self.datagrams.get() {
            0 => 0,
            datagrams => self.capacity.get().saturating_sub(datagrams + ack_len),
        }
    }

    #[inline]
    pub(crate) fn on_built(&mut self, packet: Built) {
        if std::mem::take(&mut self.place) == Place::First {
            self.pushed = 0;
        }
        self.credit = (self.credit + 1).min(SAVINGS);
        self.wariness = self.wariness.saturating_sub(1);
        if self.pushed + packet.room > 0 && self.is_harmed(packet) {
            let culprit = if packet.room > 0 { packet } else { self.last };
            self.wariness = if culprit.has_ack { self.wariness } else { MEMORY };
            (self.credit, self.pushed) = (self.credit.saturating_sub(PRICE), 0);
        } else {
            self.pushed += packet.room;
        }

        self.age = (self.age + 1) % MEMORY;
        if self.age == 0 {
            self.capacity.age();
            self.datagrams.age();
        }
        let Built { len, room, datagrams, .. } = packet;
        self.capacity.note(if packet.is_full { len + room } else { 0 });
        self.datagrams.note(datagrams);
        if packet.is_probe {
            self.probe = Some((packet.number, len + room));
        }
        self.backlog = match (datagrams, self.backlog) {
            (0, (bytes, left)) => (bytes, left.saturating_sub(1)),
            _ => (datagrams, BACKLOG),
        };
        self.last = packet;
    }

    fn is_harmed(&self, packet: Built) -> bool {
        let Built { len, room, datagrams, is_full, has_ack, elicits_ack, .. } = packet;
        let capacity = self.capacity.get().max(self.datagrams.get()).max(self.probed);
        let is_second_half =
            self.pushed > 0 && self.last.len + len <= capacity + self.pushed + OVERLAP;
        let is_first_half =
            !elicits_ack && self.backlog.1 > 0 && self.backlog.0 + len + room + OVERLAP > capacity;
        let crowds_out = !is_full && datagrams > 0 && !has_ack && len + room + OVERLAP > capacity;
        let displaces = is_full && datagrams == 0 && self.datagrams.get() + OVERLAP > len;
        is_second_half || (room > 0 && (is_first_half || crowds_out || displaces))
    }

    #[inline]
    pub(crate) fn on_ack(&mut self, ack: &Ack<'_>) {
        if let Some((_, len)) = self.probe.take_if(|(number, _)| ack.covers(*number)) {
            self.probed = len;
        }
    }

    /// Pays for one more ACK, if that leaves enough to give it room.
    pub(crate) fn buy_prompt(&mut self) -> bool {
        let can_pay = self.credit >= 2 * PRICE;
        self.credit -= if can_pay { PRICE } else { 0 };
        can_pay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLAIM: Claim = Claim { bytes: 100, ack_len: 16, is_ack_due: true, has_path_data: false };

    fn stream(room: usize) -> Built {
        Built { is_full: true, elicits_ack: true, ..Built::new(1426 - room, room) }
    }

    fn datagram(len: usize) -> Built {
        Built { datagrams: len, elicits_ack: true, ..Built::new(len, 0) }
    }

    fn after(packets: &[Built]) -> Room {
        let mut room = Room::default();
        packets.iter().for_each(|&packet| room.on_built(packet));
        room
    }

    #[test]
    fn only_a_first_packet_has_room_unless_path_data_follows_a_lone_ack() {
        let with_data = Claim { has_path_data: true, ..CLAIM };
        let room = after(&[Built::new(10, 100)]);
        assert_eq!([Place::First, Place::Later].map(|place| room.grant(CLAIM, place)), [100, 0]);
        assert_eq!(room.grant(with_data, Place::Later), 100);
        assert_eq!(after(&[stream(100)]).grant(with_data, Place::Later), 0);
    }

    #[test]
    fn beside_a_stream_datagrams_keep_their_place() {
        let grant = |len, claim| after(&[stream(0), datagram(len)]).grant(claim, Place::First);
        assert_eq!([1200, 1353].map(|len| grant(len, CLAIM)), [100, 1426 - 1353 - 16]);
        assert_eq!(grant(1420, Claim { is_ack_due: false, ..CLAIM }), 0);
        assert_eq!(after(&[stream(100)]).grant(CLAIM, Place::First), 0);
    }

    #[test]
    fn old_datagrams_are_forgotten() {
        let packets = [vec![datagram(1353)], vec![stream(0); 2 * MEMORY as usize]].concat();
        assert_eq!(after(&packets).grant(CLAIM, Place::First), 100);
    }

    #[test]
    fn each_kind_of_harm_comes_to_one_packet_in_sixteen() {
        for is_beside_stream in [false, true] {
            let (mut room, mut harms) = (after(&[stream(0)][..is_beside_stream.into()]), 0);
            for _ in 0..1600 {
                let granted = room.grant(CLAIM, Place::First);
                if granted > 0 {
                    harms += 1;
                    let first = [Built::new(10, granted), stream(granted)];
                    room.on_built(first[usize::from(is_beside_stream)]);
                    room.place = Place::Later;
                }
                room.on_built(Built { is_full: is_beside_stream, ..datagram(1420) });
            }
            assert!((100..=112).contains(&harms), "{harms}");
        }
    }

    #[test]
    fn prompts_run_out() {
        let mut room = Room::default();
        assert_eq!([(); 3].map(|()| room.buy_prompt()), [true, true, false]);
        assert_eq!(room.grant(CLAIM, Place::First), 100);
    }
}
