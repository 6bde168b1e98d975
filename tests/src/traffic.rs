//! Live QUIC traffic, to have things happen under.

use std::time::{Duration, Instant};

use quicstamp_client::Source;
use tokio::runtime::Runtime;

use crate::quic::{Audit, Pair, Report, Setup};
use crate::{Rig, eventually};

/// A connection that sends a packet every millisecond or so.
pub struct Traffic {
    pair: Pair,
    audit: Audit,
    runtime: Runtime,
}

impl Traffic {
    pub fn start(rig: &Rig) -> Self {
        let runtime = Runtime::new().unwrap();
        let pair = runtime.block_on(Pair::with(rig, Setup::client(rig), Setup::server(rig)));
        let (audit, up) = (pair.audit_upload(), pair.up.clone());
        runtime.spawn(async move {
            for _ in 0..60_000 {
                let _ = up.send_datagram(vec![0; 200].into());
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        });
        Self { pair, audit, runtime }
    }

    fn count(&self, source: Source) -> u64 {
        let lookups = self.pair.server.witness.listener.lookups();
        if source == Source::Xdp { lookups.xdp } else { lookups.socket }
    }

    /// Waits for stamps from `source`, and returns how long that took.
    #[track_caller]
    pub fn expect(&self, source: Source) -> Duration {
        let (start, before) = (Instant::now(), self.count(source));
        eventually(&format!("stamps come from {source}"), || self.count(source) > before + 20);
        start.elapsed()
    }

    pub fn finish(self) -> Report {
        self.runtime.block_on(self.pair.upload(10_000));
        self.audit.partial()
    }
}
