//! What the hook knows of its connection, and who is told.

use std::sync::Arc;
use std::time::Instant;

use quicstamp_client::Stamp;
use quicstamp_proto::path_data::Wanted;
use quicstamp_proto::{AckFormat, Error, Exponent, Extension, Rate, Sample};

use crate::feed::Feeds;
use crate::gro::Vote;
use crate::low_latency::Paths;
use crate::resume::sharing::Sharing;
use crate::shared::Shared;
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
    /// Present while the peer asks for stamps.
    vote: Option<Vote>,
    /// Present if BDP frames or congestion data are on.
    pub(crate) sharing: Option<Box<Sharing>>,
    /// Present once a low-latency controller has sent a packet.
    pub(crate) paths: Option<Box<Paths>>,
    target_rates: Feeds<Rate>,
    /// Each with the one path that it wants, and with when it was opened.
    feeds: Feeds<Sample, (Option<u32>, Instant)>,
    pub(crate) traces: Feeds<Traced>,
}

impl State {
    pub(crate) fn new(
        shared: &Arc<Shared>,
        server_name: Option<String>,
        mut extension: Extension,
    ) -> Self {
        let is_sharing = extension.exchange().is_some();
        Self {
            sharing: is_sharing.then(|| Sharing::new(shared, server_name, &mut extension).into()),
            extension,
            error: None,
            crypto_offset: 0,
            sources: Sources::default(),
            obstacle: None,
            has_warned: false,
            vote: None,
            paths: None,
            target_rates: Feeds::default(),
            feeds: Feeds::default(),
            traces: Feeds::default(),
        }
    }

    pub(crate) fn negotiate(&mut self, shared: &Shared, peer_params: &[u8]) {
        self.error = self.extension.negotiate(peer_params).err();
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

    /// `found` is absent if the datagram has not come through a socket of the binding's.
    #[inline]
    pub(crate) fn on_stamp(&mut self, found: Option<Option<Stamp>>) {
        self.sources.count(found.flatten().map(|stamp| stamp.source));
        if let Some(stamp) = found {
            self.obstacle.take_if(|obstacle| *obstacle == Obstacle::ForeignSocket);
            self.vote.iter_mut().for_each(|vote| vote.on_packet(stamp));
        }
    }

    pub(crate) fn feed(&mut self, path: Option<u32>, capacity: usize) -> Feed {
        self.extension.collect(true);
        self.feeds.open((path, Instant::now()), capacity)
    }

    pub(crate) fn set_target_rate(&mut self, now: Instant, path: u32, rate: Rate) {
        self.extension.collect(true);
        if let Some(sum) = self.paths.get_or_insert_default().set_rate(now, path, rate) {
            self.target_rates.publish(|()| [sum]);
        }
    }

    pub(crate) fn target_rates(&mut self) -> Feed<Rate> {
        let feed = self.target_rates.open((), 1);
        self.target_rates.publish(|()| self.paths.as_deref().map(Paths::target_rate));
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
        self.extension.collect(measuring || self.paths.is_some() || !self.feeds.is_empty());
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
        self.vote = None;
        self.sharing.iter_mut().for_each(|sharing| sharing.end());
    }
}
