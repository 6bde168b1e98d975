//! A client that has measured a path, and ways to spoil what it keeps.

use std::sync::Arc;
use std::time::Duration;

use quicstamp_quic::path_data::{Bdp, EnableBdp, PathData, Roles, Sealed, Statistic};
use quicstamp_quic::resume::Cache;
use quicstamp_quic::{Config, Rate};

use crate::Rig;
use crate::quic::Setup;

pub const SERVER: &str = "localhost";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Means {
    Bdp,
    Recall,
}

impl Means {
    pub const ALL: [Self; 2] = [Self::Bdp, Self::Recall];

    fn turn_on(self, config: &mut Config, roles: Roles) -> &mut Config {
        match self {
            Self::Bdp => config.enable_bdp(EnableBdp::ReceiveAndReturn),
            Self::Recall => config.congestion_data(roles),
        }
    }

    pub fn client(self, rig: &Rig, cache: &Arc<Cache>) -> Setup {
        Setup::client(rig)
            .resuming()
            .config(|config| self.turn_on(config, Roles::CACHE).cache(cache.clone()))
    }

    pub fn server(self, rig: &Rig, lifetime: Duration) -> Setup {
        Setup::server(rig)
            .resuming()
            .config(|config| self.turn_on(config, Roles::CONSIDER).saved_lifetime(lifetime))
    }
}

/// The one frame that a cache holds.
#[track_caller]
pub fn kept(cache: &Cache) -> PathData {
    let [data] = cache.get(SERVER).try_into().unwrap();
    data
}

pub fn bandwidth(data: &PathData) -> Rate {
    match data {
        PathData::Bdp(bdp) => bdp.bandwidth(),
        PathData::Recall(sealed) => match sealed.statistics()[..] {
            [.., Statistic::MaxBandwidth(rate)] => rate,
            _ => panic!("no bandwidth in {sealed:?}"),
        },
        other => panic!("{other:?}"),
    }
}

/// The same frame with twice the bandwidth.
pub fn forged(data: &PathData) -> PathData {
    let more = Rate::from_bps(bandwidth(data).bps() * 2);
    match data {
        PathData::Bdp(bdp) => {
            PathData::Bdp(Bdp::new(bdp.lifetime(), more, bdp.rtt(), bdp.client()))
        }
        PathData::Recall(sealed) => {
            let mut statistics = sealed.statistics();
            *statistics.last_mut().unwrap() = Statistic::MaxBandwidth(more);
            PathData::Recall(Sealed::new(&statistics, |_| sealed.tag().into()))
        }
        other => panic!("{other:?}"),
    }
}
