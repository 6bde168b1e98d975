//! Bounded queues from a connection to the application.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use quicstamp_proto::Sample;
use tokio::sync::Notify;

/// A bounded queue of what a connection learns, by default its [`Sample`]s.
///
/// When it is full it drops its oldest item, and the connection never waits for it.
#[derive(Debug)]
pub struct Feed<T = Sample>(Arc<Channel<T>>);

#[derive(Debug)]
struct Channel<T> {
    queue: Mutex<Queue<T>>,
    changed: Notify,
}

#[derive(Debug)]
struct Queue<T> {
    items: VecDeque<T>,
    capacity: usize,
    dropped: u64,
    ended: bool,
}

impl<T> Channel<T> {
    fn queue(&self) -> MutexGuard<'_, Queue<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Feed<T> {
    pub(crate) fn new(capacity: usize) -> (Self, Outlet<T>) {
        let queue =
            Queue { items: VecDeque::new(), capacity: capacity.max(1), dropped: 0, ended: false };
        let channel = Arc::new(Channel { queue: Mutex::new(queue), changed: Notify::new() });
        (Self(channel.clone()), Outlet(channel))
    }

    /// Takes the oldest item, if there is one.
    pub fn try_next(&mut self) -> Option<T> {
        self.0.queue().items.pop_front()
    }

    /// Waits for an item. This is safe to cancel.
    ///
    /// It returns `None` once the connection has closed and all its handles are dropped. While you
    /// hold one, race this against the connection's `closed()`.
    pub async fn next(&mut self) -> Option<T> {
        loop {
            let changed = pin!(self.0.changed.notified());
            {
                let mut queue = self.0.queue();
                let item = queue.items.pop_front();
                if item.is_some() || queue.ended {
                    return item;
                }
            }
            changed.await;
        }
    }

    /// How many items were dropped because the feed was full.
    pub fn dropped(&self) -> u64 {
        self.0.queue().dropped
    }
}

/// The connection's end of a feed. Dropping it ends the feed.
#[derive(Debug)]
pub(crate) struct Outlet<T>(Arc<Channel<T>>);

impl<T> Outlet<T> {
    /// Tells whether the feed still exists.
    pub(crate) fn publish(&self, items: impl IntoIterator<Item = T>) -> bool {
        let mut items = items.into_iter().peekable();
        if items.peek().is_some() {
            let mut queue = self.0.queue();
            for item in items {
                if queue.items.len() == queue.capacity {
                    queue.items.pop_front();
                    queue.dropped += 1;
                }
                queue.items.push_back(item);
            }
            drop(queue);
            self.0.changed.notify_waiters();
        }
        Arc::strong_count(&self.0) > 1
    }
}

impl<T> Drop for Outlet<T> {
    fn drop(&mut self) {
        self.0.queue().ended = true;
        self.0.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_feed_drops_its_oldest() {
        let (mut feed, outlet) = Feed::new(3);
        assert!(outlet.publish(0..10));
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| feed.try_next())), [7, 8, 9]);
        assert_eq!(feed.dropped(), 7);
        drop(feed);
        assert!(!outlet.publish([10]));
    }
}
