//! One connection's state.

mod collect;
mod handshake;
mod receive;
mod reserve;
mod revision;
mod scale;
mod send;

use std::time::{Duration, Instant};

use self::collect::Collector;
use crate::format::{Ends, Outgoing, Terms};
use crate::params::Params;
use crate::path::Paths;
use crate::path_data::{Exchange, PathData};
use crate::room::Room;
use crate::style::Ranges;
use crate::{AckFormat, Config, Error, Exponent, Sample, Stats};

/// Which keys protect a packet of the application data space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Early data. Such packets are stamped, but carry no ACK.
    ZeroRtt,
    /// Everything after the handshake.
    OneRtt,
}

/// An end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The end that began it.
    Client,
    /// The other.
    Server,
}

/// Names a packet of the application data space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The keys that protect it.
    pub level: Level,
    /// Its path, which is 0 without multipath.
    pub path: u32,
    /// Its number on that path.
    pub number: u64,
}

/// The extensions of one connection.
///
/// A stack calls [`start`](Self::start) and [`negotiate`](Self::negotiate) in the handshake. It
/// then keeps [`reserve`](Self::reserve) bytes free in each packet, and passes the plaintext of
/// each through [`on_send`](Self::on_send) or [`on_receive`](Self::on_receive).
///
/// A stack whose datagrams may fill a packet cannot always keep the reserve. See
/// [`on_send_with`](Self::on_send_with) for what it does instead.
#[derive(Debug)]
pub struct Extension {
    config: Config,
    basis: Instant,
    start: Instant,
    own_delay_exponent: Exponent,
    peer_delay_exponent: Exponent,
    /// Whether this end offers multipath, and later whether both do.
    multipath: bool,
    /// Absent until the 1-RTT keys arrive.
    terms: Option<Terms>,
    paths: Paths,
    /// Present while the application wants samples.
    collector: Option<Collector>,
    /// Present if BDP frames or congestion data are on.
    exchange: Option<Box<Exchange>>,
    ack_delay: Duration,
    /// The bytes that may precede the next packet in its datagram.
    coalesced: usize,
    /// For 1-RTT packets.
    reserve: usize,
    room: Room,
    /// The peer has changed when ACKs are due, so any packet may bring one.
    has_ack_frequency: bool,
    /// A packet has had less than the reserve since the last that elicited an ACK.
    was_short_of_room: bool,
    prompts_ack: bool,
    closed: bool,
}

impl Extension {
    /// Stamps count from `basis`, and those at or before it are left out.
    ///
    /// Packets arrive before their connection exists, so choose a time well before now.
    pub fn new(config: &Config, basis: Instant) -> Self {
        Self {
            config: config.clone(),
            basis,
            start: basis,
            own_delay_exponent: Exponent::default(),
            peer_delay_exponent: Exponent::default(),
            multipath: false,
            terms: None,
            paths: Paths::default(),
            collector: None,
            exchange: None,
            ack_delay: Duration::ZERO,
            coalesced: 0,
            reserve: 0,
            room: Room::default(),
            has_ack_frequency: false,
            was_short_of_room: false,
            prompts_ack: false,
            closed: false,
        }
    }

    /// Begins the connection. Reads the stack's own transport parameters, and appends ours.
    pub fn start(&mut self, side: Side, params: &mut Vec<u8>, now: Instant) {
        self.start = now;
        self.own_delay_exponent = Params(params).ack_delay_exponent().unwrap_or_default();
        self.multipath = Params(params).offers_multipath();
        self.config.formats.offer(&self.config, params);
        self.exchange = Exchange::start(&self.config, side, params).map(Box::new);
    }

    /// Reads the server's transport parameters from a ticket, for the frames that go in 0-RTT.
    pub fn remember(&mut self, peer_params: &[u8]) {
        if let Some(exchange) = self.exchange.as_mut().filter(|_| self.terms.is_none()) {
            // They passed when they were new, and the handshake brings them again.
            let _ = exchange.negotiate(Params(peer_params));
        }
    }

    /// Reads all of the peer's transport parameters.
    ///
    /// Call it when the 1-RTT keys arrive. The parameters that a 0-RTT ticket remembers may no
    /// longer hold.
    pub fn negotiate(&mut self, peer_params: &[u8]) -> Result<(), Error> {
        let peer = Params(peer_params);
        self.terms = Some(Terms::default());
        self.multipath &= peer.offers_multipath();
        self.peer_delay_exponent = peer.ack_delay_exponent()?;
        let Self { own_delay_exponent, peer_delay_exponent, .. } = *self;
        let ends = Ends { peer, own_delay_exponent, peer_delay_exponent };
        self.terms = Some(self.config.formats.negotiate(&self.config, &ends)?);
        if let Some(exchange) = &mut self.exchange {
            exchange.negotiate(peer)?;
        }
        self.update_reserve();
        Ok(())
    }

    #[inline]
    fn terms(&self) -> Terms {
        self.terms.unwrap_or_default()
    }

    /// The format in which this end sends time, if the peer has asked for it.
    pub fn ack_format(&self) -> Option<AckFormat> {
        self.time_format(true).map(|(format, _)| format)
    }

    /// The format in which the peer sends time, if it has announced one or sent a stamp.
    pub fn peer_ack_format(&self) -> Option<AckFormat> {
        let is_known = !self.terms().is_presumed || self.stats().timestamps_received > 0;
        self.time_format(false).filter(|_| is_known).map(|(format, _)| format)
    }

    /// The format and the exponent of the times in this end's `own` ACKs, or in the peer's, if those
    /// may have any. Whether a peer that announces nothing sends some, only its ACKs can tell.
    pub fn time_format(&self, own: bool) -> Option<(AckFormat, Exponent)> {
        let terms = self.terms();
        let exponent = match terms.outgoing {
            _ if !own => terms.incoming?,
            Some(
                Outgoing::Ranges(Ranges { exponent, .. })
                | Outgoing::TimeStamp { exponent }
                | Outgoing::Frame { exponent },
            ) => exponent,
            None => return None,
        };
        Some((terms.format, exponent))
    }

    /// Whether the peer has asked when each packet arrived.
    pub fn wants_stamps(&self) -> bool {
        matches!(self.terms().outgoing, Some(Outgoing::Ranges(_)))
    }

    /// Whether a CONNECTION_CLOSE frame has been sent or received.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Whether to collect samples for the packets sent from now on. A connection starts without.
    pub fn collect(&mut self, on: bool) {
        if on {
            self.collector.get_or_insert_default();
        } else {
            self.collector = None;
            self.paths.forget_departures();
        }
    }

    /// Takes the samples in the packet that was received last, each ACK's in their order of arrival.
    #[inline]
    pub fn take_samples(&mut self) -> Vec<Sample> {
        self.collector.as_mut().map(Collector::take).unwrap_or_default()
    }

    /// The state of BDP frames and congestion data, if either is on.
    #[inline]
    pub fn exchange(&self) -> Option<&Exchange> {
        self.exchange.as_deref()
    }

    /// Has the next ack-eliciting packet carry `data`, in place of an unsent frame of its type.
    ///
    /// It waits for as long as the peer has not allowed it, and one above [`PathData::MAX_LEN`]
    /// is dropped.
    pub fn send(&mut self, data: &PathData) {
        if let Some(exchange) = &mut self.exchange {
            exchange.queue(data);
            self.update_reserve();
        }
    }

    /// The ACK Delay in the peer's last ACK for path 0.
    pub fn ack_delay(&self) -> Duration {
        self.ack_delay
    }

    /// The connection's counts so far.
    pub fn stats(&self) -> Stats {
        self.paths.stats()
    }

    /// The counts of one path, unless it is unknown or long abandoned.
    pub fn path_stats(&self, path: u32) -> Option<Stats> {
        self.paths.stats_of(path)
    }
}
