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
    /// Takes the oldest item, if there is one.
    pub fn try_next(&mut self) -> Option<T> {
        self.0.queue().items.pop_front()
    }

    /// Waits for an item. This is safe to cancel.
    ///
    /// It returns `None` once the connection has closed and the feed is empty. On an endpoint
    /// without the binding's runtime, a timeout or a reset ends it only when the last handle to the
    /// connection is dropped.
    pub async fn next(&mut self) -> Option<T> {
        if let Some(item) = self.try_next() {
            return Some(item);
        }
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
struct Outlet<T>(Arc<Channel<T>>);

impl<T> Outlet<T> {
    fn publish(&self, items: impl Iterator<Item = T>) {
        let (mut queue, mut is_changed) = (self.0.queue(), false);
        // A `for` loop would copy each item twice more.
        items.for_each(|item| {
            if queue.items.len() == queue.capacity {
                queue.items.pop_front();
                queue.dropped += 1;
            }
            queue.items.push_back(item);
            is_changed = true;
        });
        drop(queue);
        if is_changed {
            self.0.changed.notify_waiters();
        }
    }

    fn is_read(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl<T> Drop for Outlet<T> {
    fn drop(&mut self) {
        self.0.queue().ended = true;
        self.0.changed.notify_waiters();
    }
}

/// A connection's feeds of one kind, each with what it has chosen.
#[derive(Debug)]
pub(crate) struct Feeds<T, Choice = ()> {
    outlets: Vec<(Choice, Outlet<T>)>,
    ended: bool,
}

impl<T, Choice> Default for Feeds<T, Choice> {
    fn default() -> Self {
        Self { outlets: Vec::new(), ended: false }
    }
}

impl<T, Choice> Feeds<T, Choice> {
    pub(crate) fn open(&mut self, choice: Choice, capacity: usize) -> Feed<T> {
        let queue =
            Queue { items: VecDeque::new(), capacity: capacity.max(1), dropped: 0, ended: false };
        let channel = Arc::new(Channel { queue: Mutex::new(queue), changed: Notify::new() });
        let outlet = Outlet(channel.clone());
        self.outlets.retain(|(_, outlet)| outlet.is_read());
        if !self.ended {
            self.outlets.push((choice, outlet));
        }
        Feed(channel)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.outlets.is_empty()
    }

    /// Gives each feed its `items`, and forgets those that nobody reads.
    pub(crate) fn publish<I: IntoIterator<Item = T>>(&mut self, items: impl Fn(&Choice) -> I) {
        self.outlets.retain(|(choice, outlet)| {
            outlet.publish(items(choice).into_iter());
            outlet.is_read()
        });
    }

    /// Ends all feeds, and those that are opened later.
    pub(crate) fn end(&mut self) {
        (self.outlets, self.ended) = (Vec::new(), true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_feed_drops_its_oldest() {
        let mut feeds = Feeds::default();
        let mut feed = feeds.open((), 3);
        feeds.publish(|()| 0..10);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| feed.try_next())), [7, 8, 9]);
        assert_eq!(feed.dropped(), 7);
        drop(feed);
        feeds.publish(|()| [10]);
        assert!(feeds.is_empty());
    }
}
