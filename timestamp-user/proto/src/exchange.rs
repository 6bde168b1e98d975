//! Who may send which path data, and what is on its way.
//!
//! A stack sends no packet for a frame that it does not know of, so frames ride on its packets, and
//! their loss is read from the ACK ranges. All of it is about path 0.

use crate::ack::Ack;
use crate::codepoint::param;
use crate::departures::{Departure, Departures};
use crate::params::{self, Params};
use crate::path_data::{EnableBdp, Kind, PathData, Roles};
use crate::{Config, Error, Level, Side};

/// What one end has announced.
#[derive(Clone, Copy, Debug, Default)]
struct Offer {
    bdp: EnableBdp,
    roles: Roles,
}

/// What the peer wants to be sent, as far as this end is willing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wanted {
    /// BDP frames with new measurements.
    pub bdp: bool,
    /// Congestion data with protected statistics, for its cache.
    pub protected: bool,
    /// Congestion data at intervals, for its own use.
    pub periodic: bool,
}

#[derive(Debug)]
struct Outgoing {
    frame: Vec<u8>,
    /// The packet that carries it, once there is one.
    sent: Option<u64>,
}

/// A connection's BDP frames and congestion data.
#[derive(Debug)]
pub struct Exchange {
    side: Side,
    own: Offer,
    /// From a ticket until the 1-RTT keys arrive.
    peer: Offer,
    /// By [`Kind`].
    outbox: [Option<Outgoing>; 3],
    inbox: Vec<PathData>,
    recalled: bool,
    lost: bool,
    /// The sizes here are those of the application's data.
    unacknowledged: Departures,
    delivered: u64,
}

impl Exchange {
    /// Returns `None` if both extensions are off. Otherwise appends their transport parameters.
    pub(crate) fn start(config: &Config, side: Side, params: &mut Vec<u8>) -> Option<Self> {
        let own = match (side, config.bdp) {
            (Side::Client, bdp) => Offer { bdp, roles: config.roles },
            // A server cannot tell which client it meets again, so it caches nothing. The draft
            // has no `enable_bdp` from it, but a client must learn that it knows the frame.
            (Side::Server, bdp) => Offer {
                bdp: if bdp == EnableBdp::Off { bdp } else { EnableBdp::ReceiveAndReturn },
                roles: config.roles.without(Roles::CACHE),
            },
        };
        for (id, value) in [
            (param::ENABLE_BDP, own.bdp as u64),
            (param::SUPPORT_CONGESTION_DATA, own.roles.to_wire()),
        ] {
            if value != 0 {
                params::put_integer(params, id, value);
            }
        }
        (own.bdp != EnableBdp::Off || own.roles != Roles::NONE).then(|| Self {
            side,
            own,
            peer: Offer::default(),
            outbox: Default::default(),
            inbox: Vec::new(),
            recalled: false,
            lost: false,
            unacknowledged: Departures::default(),
            delivered: 0,
        })
    }

    pub(crate) fn negotiate(&mut self, peer: Params<'_>) -> Result<(), Error> {
        self.peer = Offer::default();
        if self.own.bdp != EnableBdp::Off {
            self.peer.bdp = EnableBdp::from_wire(peer.integer(param::ENABLE_BDP)?.unwrap_or(0))?;
        }
        if self.own.roles != Roles::NONE {
            let flags = peer.integer(param::SUPPORT_CONGESTION_DATA)?;
            self.peer.roles = Roles::from_wire(flags.unwrap_or(0));
        }
        // The server may have refused what went in 0-RTT, and ignores a repeat.
        self.outbox.iter_mut().flatten().for_each(|outgoing| outgoing.sent = None);
        Ok(())
    }

    /// What is worth measuring and sending.
    pub fn wanted(&self) -> Wanted {
        let (own, peer) = (self.own.roles, self.peer.roles);
        Wanted {
            bdp: self.side == Side::Server && self.peer.bdp.receives(),
            protected: own.has(Roles::CONSIDER) && peer.has(Roles::CACHE),
            periodic: own.has(Roles::SHARE) && peer.has(Roles::CONSUME),
        }
    }

    /// The frames in the packet that was received last, less those that are to be ignored.
    pub fn received(&self) -> &[PathData] {
        &self.inbox
    }

    /// The bytes of stream and datagram data that the peer has acknowledged. They are counted only
    /// for a peer that has [`wanted`](Self::wanted) something.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    /// Whether the last congestion data was lost, and so calls for fresh. Other frames are repeated.
    pub fn has_lost_congestion_data(&self) -> bool {
        self.lost
    }

    /// Whether a BDP frame still waits for a packet.
    pub fn has_unsent_bdp(&self) -> bool {
        self.outbox[Kind::Bdp as usize].as_ref().is_some_and(|outgoing| outgoing.sent.is_none())
    }

    pub(crate) fn queue(&mut self, data: &PathData) {
        let frame = data.encode();
        self.lost &= data.kind() != Kind::Congestion;
        self.outbox[data.kind() as usize] =
            (frame.len() <= PathData::MAX_LEN).then_some(Outgoing { frame, sent: None });
    }

    pub(crate) fn may_send(&self, kind: Kind) -> bool {
        let wanted = self.wanted();
        match (kind, self.side) {
            (Kind::Bdp, Side::Server) => wanted.bdp,
            (Kind::Bdp, Side::Client) => self.own.bdp.returns() && self.peer.bdp != EnableBdp::Off,
            (Kind::Congestion, _) => wanted.protected || wanted.periodic,
            (Kind::Recall, _) => {
                self.own.roles.has(Roles::CACHE) && self.peer.roles.has(Roles::CONSIDER)
            }
        }
    }

    fn unsent(&self, kind: Kind, level: Level) -> Option<&[u8]> {
        let outgoing = self.outbox[kind as usize].as_ref()?;
        let due = outgoing.sent.is_none() && (level == Level::OneRtt || kind != Kind::Congestion);
        (due && self.may_send(kind)).then_some(&outgoing.frame)
    }

    #[inline]
    pub(crate) fn unsent_len(&self, level: Level) -> usize {
        if self.outbox.iter().all(Option::is_none) {
            return 0;
        }
        Kind::ALL.iter().filter_map(|&kind| self.unsent(kind, level)).map(<[u8]>::len).sum()
    }

    /// Offers each unsent frame to `put`, which tells whether it went into packet `number`.
    pub(crate) fn send(&mut self, level: Level, number: u64, mut put: impl FnMut(&[u8]) -> bool) {
        for kind in Kind::ALL {
            if self.unsent(kind, level).is_some_and(&mut put)
                && let Some(outgoing) = &mut self.outbox[kind as usize]
            {
                outgoing.sent = Some(number);
            }
        }
    }

    pub(crate) fn note_data(&mut self, number: u64, data: impl FnOnce() -> Departure) {
        if self.wanted() != Wanted::default() {
            self.unacknowledged.push(number, data());
        }
    }

    /// A packet that was only overtaken counts as lost too, which costs one frame.
    pub(crate) fn on_ack(&mut self, ack: &Ack<'_>) {
        self.unacknowledged.acknowledge(ack, |_, data| self.delivered += data.size as u64);
        for (kind, slot) in Kind::ALL.into_iter().zip(&mut self.outbox) {
            let Some(Outgoing { sent, .. }) = slot else {
                continue;
            };
            let Some(number) = sent.filter(|&number| number <= ack.largest) else {
                continue;
            };
            match (ack.covers(number), kind) {
                (true, _) => *slot = None,
                (false, Kind::Congestion) => (*slot, self.lost) = (None, true),
                (false, _) => *sent = None,
            }
        }
    }

    pub(crate) fn clear_received(&mut self) {
        self.inbox.clear();
    }

    pub(crate) fn may_receive(&self, kind: Kind) -> bool {
        match (kind, self.side) {
            (Kind::Bdp, Side::Server) => self.peer.bdp != EnableBdp::Off,
            (Kind::Bdp, Side::Client) => self.own.bdp.receives(),
            (Kind::Congestion, _) => self.own.roles.has(Roles::CONSUME | Roles::CACHE),
            (Kind::Recall, _) => self.own.roles.has(Roles::CONSIDER),
        }
    }

    pub(crate) fn receive(&mut self, data: PathData) {
        let ignored = match data.kind() {
            Kind::Recall => std::mem::replace(&mut self.recalled, true),
            Kind::Bdp => self.side == Side::Server && !self.peer.bdp.returns(),
            Kind::Congestion => false,
        };
        if !ignored {
            self.inbox.push(data);
        }
    }
}
