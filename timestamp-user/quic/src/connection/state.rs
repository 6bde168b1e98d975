//! What the hook knows of its connection, and who is told.

use std::sync::Arc;
use std::time::Instant;

use quicstamp_client::Stamp;
use quicstamp_estimate::Outlook;
use quicstamp_proto::path_data::Wanted;
use quicstamp_proto::{AckFormat, Error, Exponent, Extension, Level, Rate, Sample};

use crate::connection::paths::Paths;
use crate::report::feed::Feeds;
use crate::resume::sharing::Sharing;
use crate::shared::Shared;
use crate::wire::gro::Vote;
use crate::wire::intake::{Demand, Found};
use crate::{Feed, Obstacle, Sources, Traced};

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) extension: Extension,
    /// What the connection is to close with. The TLS session reports it.
    pub(crate) error: Option<Error>,
    /// The bytes of 1-RTT CRYPTO data that the stack has passed to TLS.
    pub(crate) crypto_offset: u64,
    pub(crate) sources: Sources,
    pub(crate) obstacle: Option<Obstacle>,
    has_warned: bool,
    is_negotiated: bool,
    /// Whether a packet has ever left through a socket of the binding's.
    pub(crate) has_own_socket: bool,
    /// Present until the connection is over.
    demand: Option<Demand>,
    /// Present while the peer asks for stamps.
    vote: Option<Vote>,
    /// Present if BDP frames or congestion data are on.
    pub(crate) sharing: Option<Box<Sharing>>,
    /// Present once a low-latency controller has sent a packet.
    pub(crate) paths: Option<Box<Paths>>,
    target_rates: Feeds<Rate>,
    /// Each with the one path that it wants, and with when it was opened.
    feeds: Feeds<Sample, (Option<u32>, Instant)>,
    traces: Feeds<Traced>,
}

impl State {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        server_name: Option<String>,
        mut extension: Extension,
    ) -> Self {
        let is_sharing = extension.exchange().is_some();
        let demand = Demand::new(&shared.intake, server_name.is_some());
        Self {
            sharing: is_sharing.then(|| Sharing::new(shared, server_name, &mut extension).into()),
            extension,
            error: None,
            crypto_offset: 0,
            sources: Sources::default(),
            obstacle: None,
            has_warned: false,
            is_negotiated: false,
            has_own_socket: false,
            demand: Some(demand),
            vote: None,
            paths: None,
            target_rates: Feeds::default(),
            feeds: Feeds::default(),
            traces: Feeds::default(),
        }
    }

    pub(crate) fn negotiate(&mut self, shared: &Shared, peer_params: &[u8]) {
        self.error = self.extension.negotiate(peer_params).err();
        self.is_negotiated = true;
        self.update_collecting();
        if !shared.intake.has_source() {
            // That is how a sender runs on such a system, and no cause for a warning.
            log::debug!("a connection gives no stamps: {}", Obstacle::NoSource);
            self.obstacle.get_or_insert(Obstacle::NoSource);
        }
        if self.extension.wants_stamps() && self.obstacle.is_none() {
            self.vote = Vote::new(&shared.intake.gro);
        }
    }

    pub(crate) fn obstruct(&mut self, obstacle: Obstacle) {
        if obstacle == Obstacle::Stack {
            (self.obstacle, self.vote) = (Some(obstacle), None);
        }
        self.obstacle.get_or_insert(obstacle);
        if !std::mem::replace(&mut self.has_warned, true) {
            obstacle.warn();
        }
    }

    /// A packet has been sealed, and perhaps not when the stack should be building packets.
    #[inline]
    pub(crate) fn on_call_order(&mut self, is_as_assumed: bool) {
        if is_as_assumed {
            self.obstacle.take_if(|obstacle| *obstacle == Obstacle::CallOrder);
        } else if !self.extension.is_closed() {
            self.obstruct(Obstacle::CallOrder);
        }
    }

    /// The stamp of a packet that ended in `tail`. `is_unsent` tells whether the last one that this
    /// end sealed has yet to reach a socket of the binding's.
    #[inline]
    pub(crate) fn stamp(&mut self, level: Level, tail: &[u8], is_unsent: bool) -> Option<Stamp> {
        let found = self.demand.as_ref().map_or(Found::Unasked, |demand| demand.find(tail));
        let (stamp, is_own_socket) = match found {
            Found::Unasked => (None, self.has_own_socket),
            Found::Missing => {
                self.sources.count(None);
                (None, false)
            }
            Found::Noted(stamp) => {
                self.sources.count(stamp.map(|stamp| stamp.source));
                self.vote.iter_mut().for_each(|vote| vote.on_packet(stamp));
                (stamp, true)
            }
        };
        // One miss proves nothing: a 0-RTT packet need not end its datagram, and a backlog can
        // outlast the handoff.
        if !is_own_socket && level == Level::OneRtt && is_unsent {
            self.obstruct(Obstacle::ForeignSocket);
        } else if is_own_socket && (!is_unsent || matches!(found, Found::Noted(_))) {
            self.obstacle.take_if(|obstacle| *obstacle == Obstacle::ForeignSocket);
        }
        stamp
    }

    pub(crate) fn trace(&mut self, capacity: usize) -> Feed<Traced> {
        self.demand.iter_mut().for_each(|demand| demand.set(true));
        self.traces.open((), capacity)
    }

    pub(crate) fn feed(&mut self, path: Option<u32>, capacity: usize) -> Feed {
        self.collect(true);
        self.feeds.open((path, Instant::now()), capacity)
    }

    pub(crate) fn set_outlook(&mut self, now: Instant, path: u32, outlook: Outlook) {
        self.collect(true);
        self.paths.get_or_insert_default().set(now, path, outlook);
        self.announce_rate(now);
    }

    pub(crate) fn announce_rate(&mut self, now: Instant) {
        if !self.target_rates.is_empty()
            && let Some(sum) = self.paths.as_mut().and_then(|paths| paths.news(now))
        {
            self.target_rates.publish(|()| [sum]);
        }
    }

    pub(crate) fn target_rates(&mut self) -> Feed<Rate> {
        let feed = self.target_rates.open((), 1);
        let rate = self.paths.as_mut().map(|paths| paths.announce(Instant::now()));
        self.target_rates.publish(|()| rate);
        feed
    }

    #[inline]
    pub(crate) fn record(
        &mut self,
        is_own: bool,
        packet: impl Fn(Option<(AckFormat, Exponent)>) -> Traced,
    ) {
        if !self.traces.is_empty() {
            self.traces.publish(|()| [packet(self.extension.time_format(is_own))]);
        }
    }

    pub(crate) fn on_new_path(&mut self, now: Instant) {
        self.sharing.iter_mut().for_each(|sharing| sharing.on_new_path(now));
        self.update_collecting();
    }

    fn update_collecting(&mut self) {
        let has_reader = self
            .extension
            .exchange()
            .is_some_and(|exchange| exchange.wanted() != Wanted::default());
        let measuring =
            has_reader && self.sharing.as_ref().is_some_and(|sharing| sharing.is_measuring());
        self.collect(measuring || self.paths.is_some() || !self.feeds.is_empty());
    }

    /// A sample needs this end's stamps too, for when its ACK arrived.
    fn collect(&mut self, on: bool) {
        self.extension.collect(on);
        let needs_stamps = on || self.extension.ack_format().is_some() || !self.traces.is_empty();
        if let Some(demand) = self.demand.as_mut().filter(|_| needs_stamps || self.is_negotiated) {
            demand.set(needs_stamps);
        }
    }

    /// Hands on what the last packet has brought.
    #[inline]
    pub(crate) fn publish(&mut self) {
        let samples = self.extension.take_samples();
        if !samples.is_empty() || self.sharing.is_some() {
            self.hand_on(&samples);
        }
    }

    fn hand_on(&mut self, samples: &[Sample]) {
        if let Some(sharing) = &mut self.sharing {
            sharing.on_receive(&self.extension, samples);
        }
        if samples.is_empty() {
            return;
        }
        self.paths.iter_mut().for_each(|paths| paths.on_samples(samples));
        self.feeds.publish(|&(path, opened)| {
            let is_wanted = move |sample: &Sample| {
                sample.sent >= opened && path.is_none_or(|path| path == sample.path)
            };
            samples.iter().copied().filter(is_wanted)
        });
        self.update_collecting();
    }

    #[inline]
    pub(crate) fn end_if_closed(&mut self) {
        if self.extension.is_closed() {
            self.end();
        }
    }

    /// The connection is over, though the application may still hold it.
    pub(crate) fn end(&mut self) {
        self.feeds.end();
        self.traces.end();
        self.target_rates.end();
        (self.demand, self.vote) = (None, None);
        self.sharing.iter_mut().for_each(|sharing| sharing.end());
    }
}
