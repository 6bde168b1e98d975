//! The application's view of a connection's timestamps.

use std::pin::pin;
use std::sync::Arc;

use quicstamp_proto::{Sample, Stats};

use crate::hook::Hook;
use crate::reach;

/// What a binding needs from its stack's connection.
pub(crate) trait Connection {
    fn export(&self, label: &[u8]);
    fn max_datagram_size(&self) -> Option<usize>;
}

/// Receive timestamps on a stack's own connection type.
///
/// On a connection that was not made through a binding, the methods that return an `Option` about
/// the extension return `None`.
#[expect(private_bounds, reason = "only this crate's bindings implement the trait")]
pub trait Timestamps: Connection {
    /// Starts a feed of the packets sent from now on, which keeps the newest `capacity` samples.
    ///
    /// Feeds of one connection share its samples, each going to one of them.
    fn feed(&self, capacity: usize) -> Option<Feed> {
        let hook = reach::hook(|label| self.export(label))?;
        {
            let mut state = hook.state();
            state.feeds += 1;
            state.extension.collect(capacity.max(1));
        }
        Some(Feed(hook))
    }

    /// The extension's counts so far.
    fn timestamp_stats(&self) -> Option<Stats> {
        Some(reach::hook(|label| self.export(label))?.state().extension.stats())
    }

    /// The largest QUIC DATAGRAM that fits beside the largest [`Reserve`](crate::Reserve).
    ///
    /// Unlike `max_datagram_size()`, it shrinks only with the path's MTU. It is the only safe
    /// size during 0-RTT, even with a constant reserve.
    fn safe_datagram_size(&self) -> Option<usize> {
        reach::with_max_reserve(|| self.max_datagram_size())
    }
}

/// A bounded queue of the packets that this endpoint sent, with the times at which they arrived.
///
/// When it is full it drops its oldest sample, and the connection never waits for it. A packet has
/// no sample if it was lost, if the peer had no stamp for it, or if the ACK with its stamp was
/// lost. A peer without the extension yields none at all.
#[derive(Debug)]
pub struct Feed(Arc<Hook>);

impl Feed {
    /// Takes the oldest sample, if there is one.
    pub fn try_next(&mut self) -> Option<Sample> {
        self.0.state().extension.next_sample()
    }

    /// Waits for a sample. This is safe to cancel.
    ///
    /// It returns `None` once the connection has closed and all its handles are dropped. While you
    /// hold one, race this against the connection's `closed()`.
    pub async fn next(&mut self) -> Option<Sample> {
        loop {
            let changed = pin!(self.0.changed.notified());
            {
                let mut state = self.0.state();
                let sample = state.extension.next_sample();
                if sample.is_some() || state.ended {
                    return sample;
                }
            }
            changed.await;
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.feeds -= 1;
        if state.feeds == 0 {
            state.extension.collect(0);
        }
    }
}
