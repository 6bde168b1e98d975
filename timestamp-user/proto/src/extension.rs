//! One connection's state.

mod receive;
mod send;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::BufMut;

use crate::arrivals::Arrivals;
use crate::codepoint::param;
use crate::departures::Departures;
use crate::params::{self, Params};
use crate::plausibility::Plausibility;
use crate::window::Window;
use crate::{Config, Error, Exponent};

/// Which keys protect a packet of the application data space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Early data. Such packets are stamped, but carry no ACK.
    ZeroRtt,
    /// Everything after the handshake.
    OneRtt,
}

/// A packet that this endpoint sent, and when the peer received it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// The packet's number.
    pub packet_number: u64,
    /// The packet's size in bytes, with its header and its tag.
    pub size: usize,
    /// When the packet was encrypted, just ahead of the system call that sent it.
    pub sent: Instant,
    /// When the packet arrived, by the peer's clock and since its basis. The basis is unknown but
    /// constant, so only differences between samples have a meaning.
    pub received: Duration,
    /// When the ACK with the timestamp arrived.
    pub acked: Instant,
}

/// Counts of one connection. Packets that elicit no ACK are neither stamped nor counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Packets received while the peer wanted timestamps.
    pub packets_received: u64,
    /// Timestamps sent to the peer.
    pub timestamps_sent: u64,
    /// Packets sent while samples were being collected.
    pub packets_sent: u64,
    /// Timestamps received, repeats included.
    pub timestamps_received: u64,
    /// Samples refused because they could not be true.
    pub implausible: u64,
    /// Samples dropped because nobody took them in time.
    pub overflowed: u64,
}

/// The receive timestamps extension of one connection.
///
/// A stack calls [`write_params`](Self::write_params) and [`negotiate`](Self::negotiate) in the
/// handshake. It then keeps [`reserve`](Self::reserve) bytes free in each 1-RTT packet, and passes
/// the plaintext of each packet through [`on_send`](Self::on_send) or
/// [`on_receive`](Self::on_receive).
#[derive(Debug)]
pub struct Extension {
    config: Config,
    basis: Instant,
    negotiated: bool,
    /// Present once the peer has asked for timestamps.
    reporter: Option<Reporter>,
    /// Present while the application wants samples.
    collector: Option<Collector>,
    window: Window,
    reserve: usize,
    stats: Stats,
}

/// The half that reports this endpoint's stamps.
#[derive(Debug)]
struct Reporter {
    exponent: Exponent,
    arrivals: Arrivals,
}

/// The half that turns the peer's timestamps into samples.
#[derive(Debug, Default)]
struct Collector {
    departures: Departures,
    plausibility: Plausibility,
    samples: VecDeque<Sample>,
    capacity: usize,
}

impl Extension {
    /// Stamps count from `basis`, and those at or before it are left out.
    ///
    /// Packets arrive before their connection exists, so choose a time well before now.
    pub fn new(config: &Config, basis: Instant) -> Self {
        Self {
            config: config.clone(),
            basis,
            negotiated: false,
            reporter: None,
            collector: None,
            window: Window::default(),
            reserve: 0,
            stats: Stats::default(),
        }
    }

    /// Appends this endpoint's transport parameters to those of the stack.
    pub fn write_params(&self, out: &mut impl BufMut) {
        let Config { max_timestamps, exponent, .. } = self.config;
        if max_timestamps > 0 {
            params::put_integer(out, param::MAX_RECEIVE_TIMESTAMPS_PER_ACK, max_timestamps.into());
            params::put_integer(out, param::RECEIVE_TIMESTAMPS_EXPONENT, exponent.get().into());
        }
    }

    /// Reads all of the peer's transport parameters.
    ///
    /// Call it when the 1-RTT keys arrive. The parameters that a 0-RTT ticket remembers may no
    /// longer hold.
    pub fn negotiate(&mut self, peer_params: &[u8]) -> Result<(), Error> {
        self.negotiated = true;
        let params = Params(peer_params);
        let Some(limit @ 1..) = params.integer(param::MAX_RECEIVE_TIMESTAMPS_PER_ACK)? else {
            return Ok(());
        };
        let exponent = params.integer(param::RECEIVE_TIMESTAMPS_EXPONENT)?.unwrap_or(0);
        let exponent = Exponent::new(exponent)
            .map_err(|_| Error::parameter("receive_timestamps_exponent is above 20"))?;
        self.reporter = Some(Reporter { exponent, arrivals: Arrivals::new(limit) });
        self.set_reserve(0);
        Ok(())
    }

    /// Whether the peer has asked for timestamps.
    pub fn is_reporting(&self) -> bool {
        self.reporter.is_some()
    }

    /// The bytes that the stack must leave free at the end of its next 1-RTT packet.
    ///
    /// It may grow in [`on_receive`](Self::on_receive), and only shrinks in
    /// [`on_send`](Self::on_send).
    pub fn reserve(&self) -> usize {
        self.reserve
    }

    /// The most that [`reserve`](Self::reserve) can be on this connection.
    pub fn max_reserve(&self) -> usize {
        if self.is_reporting() || !self.negotiated { self.config.reserve.cap } else { 0 }
    }

    fn set_reserve(&mut self, wanted: usize) {
        let most = self.max_reserve();
        self.reserve = if self.config.reserve.constant { most } else { wanted.min(most) };
    }

    /// Collects samples for the packets sent from now on, and keeps the newest `capacity` of
    /// them. Zero stops collecting, which is how a connection starts.
    pub fn collect(&mut self, capacity: usize) {
        match capacity {
            0 => self.collector = None,
            _ => self.collector.get_or_insert_default().capacity = capacity,
        }
    }

    /// Takes the oldest sample. Those of one ACK come in their order of arrival.
    pub fn next_sample(&mut self) -> Option<Sample> {
        self.collector.as_mut()?.samples.pop_front()
    }

    /// The connection's counts so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }
}
