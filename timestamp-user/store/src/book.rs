//! What a server remembers across connections. It is bounded, and what it forgets costs a client
//! no more than a cold start or one more retreat.

use std::collections::HashSet;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use lru::LruCache;
use quicstamp_proto::path_data::Bdp;

const MAX_FRAMES: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
const MAX_RETREATS: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();

/// A server's record of the BDP frames that it has sent, and of the jumps made from them.
#[derive(Debug)]
pub struct Book(Mutex<Pages>);

#[derive(Debug)]
struct Pages {
    /// When each BDP frame was sent, and its lifetime. A frame has no tag, so only these are believed.
    frames: LruCache<Values, (SystemTime, Duration)>,
    /// When a jump to each client last met congestion. What was saved before is void.
    retreats: LruCache<IpAddr, SystemTime>,
    /// The clients with a jump under way. Each belongs to a live connection.
    leased: HashSet<IpAddr>,
}

/// What a frame is known by. picoquic returns a lifetime of its own, so that is no part of it.
type Values = (u64, Duration, IpAddr);

const fn values(frame: &Bdp) -> Values {
    (frame.bandwidth().bps(), frame.rtt(), frame.client())
}

impl Default for Book {
    fn default() -> Self {
        Self(Mutex::new(Pages {
            frames: LruCache::sparse(MAX_FRAMES),
            retreats: LruCache::sparse(MAX_RETREATS),
            leased: HashSet::new(),
        }))
    }
}

impl Book {
    fn pages(&self) -> MutexGuard<'_, Pages> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes a frame that is being sent, and forgets one that the client no longer has.
    pub fn record(&self, frame: Bdp, now: SystemTime, outdated: Option<Bdp>) {
        let frames = &mut self.pages().frames;
        outdated.and_then(|old| frames.pop(&values(&old)));
        frames.put(values(&frame), (now, frame.lifetime()));
    }

    /// When `frame` was sent and with which lifetime, if this server has sent it.
    pub fn sent_at(&self, frame: &Bdp) -> Option<(SystemTime, Duration)> {
        self.pages().frames.get(&values(frame)).copied()
    }

    /// Grants the use of what was `saved` about `client`, unless it is in use or void.
    pub fn lease(self: &Arc<Self>, client: IpAddr, saved: SystemTime) -> Option<Lease> {
        let mut pages = self.pages();
        let void = pages.retreats.peek(&client).is_some_and(|&retreat| saved <= retreat);
        (!void && pages.leased.insert(client)).then(|| Lease { book: self.clone(), client })
    }
}

/// One connection's right to jump. It ends when this is dropped.
#[derive(Debug)]
pub struct Lease {
    book: Arc<Book>,
    client: IpAddr,
}

impl Lease {
    /// Voids all that was saved about the client before `now`.
    pub fn void(&self, now: SystemTime) {
        self.book.pages().retreats.put(self.client, now);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.book.pages().leased.remove(&self.client);
    }
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use quicstamp_proto::Rate;

    use super::*;

    #[test]
    fn one_connection_at_a_time_and_nothing_from_before_a_retreat() {
        let (book, client) = (Arc::<Book>::default(), [192, 0, 2, 1].into());
        let at = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
        let lease = book.lease(client, at(1)).unwrap();
        assert!(book.lease(client, at(1)).is_none());
        lease.void(at(2));
        drop(lease);
        assert!(book.lease(client, at(1)).is_none() && book.lease(client, at(3)).is_some());
    }

    #[test]
    fn it_stays_bounded_under_100_000_clients() {
        let (book, second) = (Arc::<Book>::default(), Duration::from_secs(1));
        let frame =
            |number: u32| Bdp::new(second, Rate::from_bps(8), second, number.to_be_bytes().into());
        for number in 0..100_000 {
            book.record(frame(number), UNIX_EPOCH, None);
            book.lease(frame(number).client(), UNIX_EPOCH).unwrap().void(UNIX_EPOCH);
        }
        assert!(book.sent_at(&frame(0)).is_none() && book.sent_at(&frame(99_999)).is_some());
        let pages = book.pages();
        assert_eq!(
            (pages.frames.len(), pages.retreats.len(), pages.leased.len()),
            (65_536, 16_384, 0)
        );
    }
}
