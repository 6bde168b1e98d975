//! Two sockets and the path between them, in memory.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_quic::client::{Source, Stamp};
use quicstamp_testbed::{Capacity, Link, Path};

use crate::Case;
use crate::clock::Clock;

/// Luck moves the rates, the queues and the RTT by up to this share.
const LUCK: f64 = 0.02;

/// Is told of each datagram that a socket reads.
pub(crate) type Intake = Box<dyn Fn(&[u8], Stamp) + Send + Sync>;

pub(crate) struct Wire {
    path: Path,
    loss: f64,
    random: fastrand::Rng,
    /// By the end that is to read them, and then by their arrival.
    queues: [BTreeMap<(Duration, u64), Vec<u8>>; 2],
    readers: [Option<Waker>; 2],
    /// By the end that has sent them.
    pub(crate) packets: [u64; 2],
}

impl Wire {
    pub(crate) fn new(case: &Case, luck: u64) -> Arc<Mutex<Self>> {
        let mut random = fastrand::Rng::with_seed(luck);
        let mut about = |value: f64| value * (1.0 + LUCK * (2.0 * random.f64() - 1.0));
        let [up, down] = case.rates.map(|rate| {
            let rate = about(rate.bps() as f64);
            let queue = (rate / 8.0 * case.queue.as_secs_f64()).max(10.0 * case.mtu as f64);
            Link::new(Capacity::steady(Rate::from_bps(rate as u64)), about(queue) as u64)
        });
        let mut path = Path::new(up, case.rtt.mul_f64(about(1.0)));
        (path.down.link, path.mtu) = (down, case.mtu);
        let (queues, readers, packets) = Default::default();
        Arc::new(Mutex::new(Self { path, loss: case.loss, random, queues, readers, packets }))
    }
}

/// The client's is end 0, and the server's is end 1.
#[derive(Clone)]
pub(crate) struct Socket {
    pub(crate) end: usize,
    /// The most datagrams that one call may send.
    pub(crate) segments: usize,
    pub(crate) wire: Arc<Mutex<Wire>>,
    pub(crate) clock: Clock,
    pub(crate) intake: Arc<Intake>,
}

pub(crate) fn address(end: usize) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 4432 + end as u16).into()
}

impl Socket {
    pub(crate) fn send(&self, contents: &[u8], stride: Option<usize>) {
        let (wire, now) = (&mut *self.wire.lock().unwrap(), self.clock.now());
        for datagram in contents.chunks(stride.unwrap_or(contents.len())) {
            wire.packets[self.end] += 1;
            if wire.random.f64() >= wire.loss
                && let Some(passage) = wire.path.carry(now, (0, self.end == 0), datagram.len())
            {
                let key = (passage.arrived, wire.packets[self.end]);
                wire.queues[1 - self.end].insert(key, datagram.into());
                if let Some(reader) = &wire.readers[1 - self.end] {
                    self.clock.wake_at(passage.arrived, reader);
                }
            }
        }
    }

    /// Reads one datagram, and returns its length.
    pub(crate) fn receive(&self, context: &Context<'_>, buffer: &mut [u8]) -> Poll<usize> {
        let (wire, now) = (&mut *self.wire.lock().unwrap(), self.clock.now());
        wire.readers[self.end].get_or_insert_with(|| context.waker().clone());
        let first = wire.queues[self.end].first_entry().filter(|first| first.key().0 <= now);
        let Some(((arrived, _), datagram)) = first.map(|first| first.remove_entry()) else {
            return Poll::Pending;
        };
        (self.intake)(&datagram, Stamp::new(self.clock.monotonic(arrived), Source::Application));
        buffer[..datagram.len()].copy_from_slice(&datagram);
        Poll::Ready(datagram.len())
    }
}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Socket").field("end", &self.end).finish_non_exhaustive()
    }
}
