//! Polls a stack's tasks in turns, so that nothing waits for the reserve.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use crate::Obstacle;
use crate::connection::hook::Hook;
use crate::connection::scope::{self, Turn};

pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Any task that a stack spawns. It shows itself a connection's driver by encrypting a packet.
pub(crate) struct Driver {
    task: Task,
    hook: Weak<Hook>,
    relay: Option<(Arc<Relay>, Waker)>,
    last: Turn,
    has_sent: bool,
}

impl Driver {
    pub(crate) fn wrap(task: Task) -> Task {
        Box::pin(Self {
            task,
            hook: Weak::new(),
            relay: None,
            last: Turn::default(),
            has_sent: false,
        })
    }
}

impl Future for Driver {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Self { task, hook, relay, last, has_sent } = self.get_mut();
        relay.take_if(|(relay, _)| !relay.0.will_wake(context.waker()));
        let (relay, waker) = relay.get_or_insert_with(|| {
            let relay = Arc::new(Relay(context.waker().clone()));
            (relay.clone(), relay.into())
        });

        // If the stack found nothing that fits beside the reserve, it gets a turn without. But a
        // driver that has woken itself may have an ACK to send, and its next turn is at hand.
        for is_bare in [false, true] {
            let poll = || task.as_mut().poll(&mut Context::from_waker(waker));
            let (result, turn) = scope::turn(relay.id(), hook, last.next(is_bare), poll);
            *last = turn;
            if turn.has_sent && !std::mem::replace(has_sent, true) && hook.strong_count() == 0 {
                Obstacle::ForeignConfig.warn();
            }
            // The rate falls while ACKs stay away, and then only the application brings a turn.
            if !turn.has_sent
                && let Some(hook) = hook.upgrade().filter(|hook| hook.announces_rate.load(Relaxed))
            {
                hook.state().announce_rate(Instant::now());
            }
            if result.is_ready() || !turn.is_holding || turn.is_woken {
                return result;
            }
        }
        // A packet has come meanwhile, and brought the reserve back.
        context.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if let Some(hook) = self.hook.upgrade() {
            hook.state().end();
        }
    }
}

/// Passes wake-ups on to the runtime, and shows a turn those that its own driver makes.
struct Relay(Waker);

impl Relay {
    fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        scope::on_wake(self.id());
        self.0.wake_by_ref();
    }
}
