//! One connection's path data: what it sends and when, and what it believes of what comes back.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use quicstamp_estimate::{CarefulResume, PathMeter, Phase, Progress, Saved};
use quicstamp_proto::path_data::{Bdp, CongestionData, PathData, PathTuple, Sealed, Statistic};
use quicstamp_proto::{Extension, Sample};
use quicstamp_store::{Lease, Signer};

use super::resumption::Resumption;
use crate::report::feed::Feeds;
use crate::shared::Shared;

/// Authentic values that the peer has returned.
#[derive(Clone, Copy, Debug)]
struct Returned {
    saved: Saved,
    client: IpAddr,
    made: SystemTime,
    lifetime: Duration,
}

#[derive(Debug)]
pub(crate) struct Sharing {
    shared: Arc<Shared>,
    /// A client's key into the cache.
    server_name: Option<String>,
    pub(super) feeds: Feeds<PathData>,
    /// The local address may be a wildcard.
    pub(crate) addresses: Option<PathTuple>,
    /// Present once a controller reports.
    meter: Option<PathMeter>,
    delivered: u64,
    supplied: Vec<Statistic>,
    announced: Option<(Saved, Instant)>,
    /// The last BDP frames, newest first. The client may not have the newest yet.
    recorded: [Option<Bdp>; 3],
    returned: Option<Returned>,
    lease: Option<Lease>,
    resumption: Resumption,
}

impl Sharing {
    /// Queues what the cache holds for the server.
    pub(crate) fn new(
        shared: &Arc<Shared>,
        server_name: Option<String>,
        extension: &mut Extension,
    ) -> Self {
        if let (Some(cache), Some(name)) = (&shared.config.cache, &server_name) {
            cache.get(name).iter().for_each(|data| extension.send(data));
        }
        Self {
            shared: shared.clone(),
            server_name,
            feeds: Feeds::default(),
            addresses: None,
            meter: None,
            delivered: 0,
            supplied: Vec::new(),
            announced: None,
            recorded: [None; 3],
            returned: None,
            lease: None,
            resumption: Resumption::default(),
        }
    }

    pub(super) fn supply(&mut self, statistic: Statistic) -> Option<()> {
        use Statistic::{BufferLength, InputRate, NetworkType};

        matches!(statistic, NetworkType(_) | InputRate(_) | BufferLength(_)).then(|| {
            self.supplied.retain(|old| old.code() != statistic.code());
            self.supplied.push(statistic);
        })
    }

    pub(super) fn resumption(&self) -> Resumption {
        self.resumption
    }

    /// Whether the meter has a use for samples.
    pub(crate) fn is_measuring(&self) -> bool {
        self.meter.is_some()
    }

    /// Takes what the last packet has brought.
    pub(crate) fn on_receive(&mut self, extension: &Extension, samples: &[Sample]) {
        if let Some(meter) = &mut self.meter
            && extension.time_format(false).is_none_or(|(format, _)| format.stamps_each_packet())
        {
            let on_first_path = samples.iter().filter(|sample| sample.path == 0);
            on_first_path.for_each(|sample| meter.on_sample(sample));
        }
        for data in extension.exchange().map_or(&[][..], |exchange| exchange.received()) {
            self.feeds.publish(|()| [data.clone()]);
            match (data, &self.server_name) {
                (PathData::Recall(sealed), _) => {
                    self.returned = self.returned.or(self.recall(sealed))
                }
                (PathData::Bdp(bdp), None) => self.returned = self.returned.or(self.recognise(bdp)),
                (_, Some(name)) => {
                    self.shared.config.cache.iter().for_each(|cache| cache.insert(name, data))
                }
                (_, None) => {}
            }
        }
    }

    fn recognise(&self, bdp: &Bdp) -> Option<Returned> {
        let (made, lifetime) = self.shared.book.sent_at(bdp)?;
        Some(Returned {
            saved: Saved::new(bdp.bandwidth(), bdp.rtt()),
            client: bdp.client(),
            made,
            lifetime,
        })
    }

    fn recall(&self, sealed: &Sealed) -> Option<Returned> {
        use Statistic::{MaxBandwidth, MinRtt, PathTuple, Timestamp};

        let statistics = self.shared.keys.verify(sealed).then(|| sealed.statistics())?;
        let [Timestamp(made), PathTuple(path), MinRtt(rtt), MaxBandwidth(bandwidth), ..] =
            statistics[..]
        else {
            return None;
        };
        let lifetime = self.shared.config.lifetime;
        Some(Returned {
            saved: Saved::new(bandwidth, rtt),
            client: path.remote.ip(),
            made,
            lifetime,
        })
    }

    /// A new controller has taken over, as after a migration. A jump under way will never be validated.
    pub(crate) fn on_new_path(&mut self, now: Instant) {
        self.meter = Some(PathMeter::new(now));
        (self.addresses, self.announced) = (None, None);
        if let Some(lease) = self.lease.take() {
            lease.void(SystemTime::now());
        }
    }

    /// The returned values, if they hold for this peer at this moment, and nobody else has them.
    pub(crate) fn claim(&mut self) -> Option<Saved> {
        let peer = self.addresses?.remote.ip();
        let Returned { saved, client, made, lifetime } = self.returned.take()?;
        // The clock of another server may be ahead.
        let age = made.elapsed().unwrap_or_else(|ahead| ahead.duration());
        self.lease =
            (client == peer && age < lifetime).then(|| self.shared.book.lease(client, made))?;
        self.lease.as_ref().map(|_| saved)
    }

    pub(crate) fn follow(&mut self, resume: &CarefulResume) {
        let Resumption { phase, jump, retreated } = &mut self.resumption;
        *phase = match resume.phase() {
            Phase::Reconnaissance if self.returned.is_none() => Phase::Normal,
            phase => phase,
        };
        *jump = resume.jump();
        if resume.has_retreated() && !std::mem::replace(retreated, true) {
            self.lease.iter().for_each(|lease| lease.void(SystemTime::now()));
        }
        self.lease.take_if(|_| *phase == Phase::Normal);
    }

    /// Measures, and queues the frames that have become due.
    pub(crate) fn on_progress(&mut self, mut progress: Progress, extension: &mut Extension) {
        let (Some(meter), Some(exchange)) = (&mut self.meter, extension.exchange()) else {
            return;
        };
        progress.delivered =
            exchange.delivered() - std::mem::replace(&mut self.delivered, exchange.delivered());
        meter.on_progress(&progress);

        let (wanted, config) = (exchange.wanted(), &self.shared.config);
        let saved = meter.saved();
        let is_news = |new: &Saved| {
            self.announced.is_none_or(|(old, since)| {
                differs(old, *new) || progress.now - since > config.lifetime / 2
            })
        };
        let is_ready =
            progress.delivered > 0 && self.addresses.is_some() && !exchange.has_unsent_bdp();
        let news = saved.filter(|new| is_ready && is_news(new));
        let report = exchange.has_lost_congestion_data()
            || (wanted.protected && news.is_some())
            || (wanted.periodic && meter.is_due(config.interval));
        let measured = (report && wanted.periodic).then(|| meter.report());

        if let Some(saved) = news {
            self.announced = Some((saved, progress.now));
            if let Some(bdp) =
                self.addresses.filter(|_| wanted.bdp).map(|path| self.bdp(saved, path.remote))
            {
                extension.send(&PathData::Bdp(bdp));
            }
        }
        if report {
            let data = self.congestion_data(saved.filter(|_| wanted.protected), measured);
            extension.send(&PathData::Congestion(data));
        }
    }

    fn bdp(&mut self, saved: Saved, client: SocketAddr) -> Bdp {
        let bdp = Bdp::new(self.shared.config.lifetime, saved.bandwidth, saved.rtt, client.ip());
        let [newest, older, oldest] = self.recorded;
        self.recorded = [Some(bdp), newest, older];
        let outdated = oldest.filter(|_| !self.recorded.contains(&oldest));
        self.shared.book.record(bdp, SystemTime::now(), outdated);
        bdp
    }

    fn congestion_data(
        &mut self,
        saved: Option<Saved>,
        measured: Option<Vec<Statistic>>,
    ) -> CongestionData {
        let timestamp = Statistic::Timestamp(SystemTime::now());
        let path = self
            .addresses
            .filter(|path| !path.local.ip().is_unspecified())
            .map(Statistic::PathTuple);
        let protected = saved.zip(path.clone()).map_or(Vec::new(), |(saved, path)| {
            vec![
                timestamp.clone(),
                path,
                Statistic::MinRtt(saved.rtt),
                Statistic::MaxBandwidth(saved.bandwidth),
            ]
        });

        let mut unprotected = Vec::new();
        if let Some(measured) = measured {
            unprotected.extend(
                [timestamp].into_iter().chain(path).chain(measured).chain(self.supplied.clone()),
            );
            unprotected.retain(|other| protected.iter().all(|one| one.code() != other.code()));
            self.supplied.retain(|statistic| matches!(statistic, Statistic::NetworkType(_)));
        }
        let sealed = if protected.is_empty() { None } else { self.shared.keys.seal(&protected) };
        CongestionData::new(sealed, unprotected)
    }

    pub(crate) fn end(&mut self) {
        self.feeds.end();
        self.lease = None;
    }
}

/// By more than an eighth.
fn differs(old: Saved, new: Saved) -> bool {
    old.bandwidth.bps().abs_diff(new.bandwidth.bps()) > old.bandwidth.bps() / 8
        || old.rtt.abs_diff(new.rtt) > old.rtt / 8
}
