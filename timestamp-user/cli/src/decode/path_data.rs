//! The fields of BDP frames and congestion data.

use std::fmt;
use std::net::IpAddr;

use anyhow::Result;
use quicstamp_proto::path_data::{PathData, Sealed, Statistic};
use serde::Serialize;

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum PathFields {
    Bdp { lifetime_ms: u64, bandwidth_bps: u64, rtt_ms: u64, client: IpAddr },
    Congestion { statistics: Vec<Entry>, integrity_tag: Option<String> },
}

#[derive(Serialize)]
pub(super) struct Entry {
    #[serde(rename = "type")]
    ty: u64,
    name: &'static str,
    /// With its unit.
    value: String,
    protected: bool,
}

impl PathFields {
    pub(super) fn new(frame: &[u8]) -> Result<Option<Self>> {
        Ok(match PathData::parse(frame)? {
            Some(PathData::Bdp(bdp)) => Some(Self::Bdp {
                lifetime_ms: bdp.lifetime().as_millis() as u64,
                bandwidth_bps: bdp.bandwidth().bps(),
                rtt_ms: bdp.rtt().as_millis() as u64,
                client: bdp.client(),
            }),
            Some(PathData::Congestion(data)) => {
                Some(Self::congestion(data.protected, data.unprotected))
            }
            Some(PathData::Recall(sealed)) => Some(Self::congestion(Some(sealed), Vec::new())),
            _ => None,
        })
    }

    fn congestion(sealed: Option<Sealed>, unprotected: Vec<Statistic>) -> Self {
        let entry = |protected| {
            move |one: Statistic| Entry {
                ty: one.code(),
                name: one.name(),
                value: one.to_string(),
                protected,
            }
        };
        let protected = sealed.iter().flat_map(Sealed::statistics).map(entry(true));
        Self::Congestion {
            statistics: protected.chain(unprotected.into_iter().map(entry(false))).collect(),
            integrity_tag: sealed.map(|sealed| ::hex::encode(sealed.tag())),
        }
    }
}

impl fmt::Display for PathFields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bdp { lifetime_ms, bandwidth_bps, rtt_ms, client } => {
                writeln!(
                    f,
                    "  {bandwidth_bps} bit/s and an RTT of {rtt_ms} ms to {client}, valid for {lifetime_ms} ms"
                )
            }
            Self::Congestion { statistics, integrity_tag } => {
                for Entry { ty, name, value, protected } in statistics {
                    writeln!(
                        f,
                        "  {name} ({ty:#x}{}): {value}",
                        if *protected { ", protected" } else { "" }
                    )?;
                }
                integrity_tag.iter().try_for_each(|tag| writeln!(f, "  integrity tag {tag}"))
            }
        }
    }
}
