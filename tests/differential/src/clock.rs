//! An executor whose clock jumps to the next timer.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use quicstamp_quic::client::Monotonic;

/// What a poll takes. A task that waits by polling would otherwise stop the clock.
const POLL: Duration = Duration::from_micros(1);

/// The clock begins so far ahead of the real one, which a binding reads when it opens a feed.
const LEAD: Duration = Duration::from_secs(60);

pub(crate) type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Clone)]
pub(crate) struct Clock {
    start: Monotonic,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    now: Duration,
    tasks: Vec<Option<(Task, Waker)>>,
    ready: VecDeque<usize>,
    alarms: BTreeMap<Alarm, Waker>,
    alarms_set: u64,
}

type Alarm = (Duration, u64);

struct Wakeup(usize, Weak<Mutex<State>>);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        if let Some(state) = self.1.upgrade() {
            let ready = &mut state.lock().unwrap().ready;
            if !ready.contains(&self.0) {
                ready.push_back(self.0);
            }
        }
    }
}

impl Clock {
    pub(crate) fn new() -> Self {
        let start = Monotonic::from_nanos(Monotonic::now().as_nanos() + LEAD.as_nanos() as u64);
        Self { start, state: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub(crate) fn now(&self) -> Duration {
        self.state().now
    }

    pub(crate) fn monotonic(&self, time: Duration) -> Monotonic {
        Monotonic::from_nanos(self.start.as_nanos() + time.as_nanos() as u64)
    }

    pub(crate) fn instant(&self) -> Instant {
        self.monotonic(self.now()).into()
    }

    pub(crate) fn spawn(&self, task: Task) {
        let mut state = self.state();
        let index = state.tasks.len();
        state.tasks.push(Some((task, Arc::new(Wakeup(index, Arc::downgrade(&self.state))).into())));
        state.ready.push_back(index);
    }

    pub(crate) fn wake_at(&self, time: Duration, waker: &Waker) -> Alarm {
        let mut state = self.state();
        state.alarms_set += 1;
        let alarm = (time, state.alarms_set);
        state.alarms.insert(alarm, waker.clone());
        alarm
    }

    pub(crate) fn sleep_until(&self, deadline: Duration) -> Timer {
        Timer { clock: self.clone(), deadline, alarm: None }
    }

    /// A stack's timer, which fires on a whole millisecond as tokio's does.
    pub(crate) fn timer(&self, deadline: Instant) -> Timer {
        let since = deadline.saturating_duration_since(self.start.into());
        self.sleep_until(Duration::from_millis(since.as_nanos().div_ceil(1_000_000) as u64))
    }

    /// Runs `main` and the tasks that it spawns, until it ends or `limit` has passed.
    pub(crate) fn run(&self, limit: Duration, main: impl Future<Output = ()> + Send + 'static) {
        self.spawn(Box::pin(main));
        while self.now() < limit && self.state().tasks[0].is_some() && self.step().is_some() {}
        let tasks = std::mem::take(&mut self.state().tasks);
        drop(tasks);
        // Dropping a connection may spawn, and a task holds the clock.
        let rest = std::mem::take(&mut *self.state());
        drop(rest);
    }

    fn step(&self) -> Option<()> {
        let mut state = self.state();
        let is_due = state.alarms.first_key_value().is_some_and(|(alarm, _)| alarm.0 <= state.now);
        if is_due || state.ready.is_empty() {
            let ((time, _), waker) = state.alarms.pop_first()?;
            state.now = state.now.max(time);
            drop(state);
            waker.wake();
            return Some(());
        }
        let index = state.ready.pop_front()?;
        if let Some((mut task, waker)) = state.tasks[index].take() {
            state.now += POLL;
            drop(state);
            if task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                self.state().tasks[index] = Some((task, waker));
            }
        }
        Some(())
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clock").finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(crate) struct Timer {
    pub(crate) clock: Clock,
    deadline: Duration,
    alarm: Option<Alarm>,
}

impl Future for Timer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if self.clock.now() >= self.deadline {
            return Poll::Ready(());
        }
        if self.alarm.is_none() {
            self.alarm = Some(self.clock.wake_at(self.deadline, context.waker()));
        }
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let waker = self.alarm.and_then(|alarm| self.clock.state().alarms.remove(&alarm));
        drop(waker);
    }
}
