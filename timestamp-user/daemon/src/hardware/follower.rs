//! A thread that keeps one program's mapping fresh.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use aya::maps::MapError;
use quicstamp_common::clock::Mapping;

use super::filter::WATCH_PINS;
use super::{Filter, Nic, Tracker};
use crate::pins::Pins;
use crate::program::{ClockParts, Program};
use crate::status::{self, Counters, Source};
use crate::sys::bpf;

/// The filter is checked, and a lost clock is looked for, once in so many intervals, which is a second.
const FILTER_INTERVALS: u64 = 40;

pub(crate) struct Follower {
    state: Arc<Mutex<State>>,
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
    /// The links of the programs that watch for steps.
    watches: Vec<OwnedFd>,
}

struct State {
    nic: Nic,
    filter: Filter,
    program: Arc<Program>,
    parts: ClockParts,
    tracker: Tracker,
    /// Why the clock could not be followed last time.
    failure: Option<String>,
    counters: Counters,
    /// What most packets got in the last interval that had any.
    source: Source,
}

impl Follower {
    /// Returns once the clock is measured, so that the program's first packet has hardware time.
    pub(crate) fn start(
        (index, name): (u32, String),
        (nic, parts): (Nic, ClockParts),
        filter: Filter,
        program: Arc<Program>,
    ) -> io::Result<Self> {
        let watches = watch(&parts).unwrap_or_else(|why| {
            log::info!("the kernel will not announce steps of the clock of {name}: {why}");
            Vec::new()
        });
        let (tracker, counters) = (Tracker::new(filter.floor()), Counters::default());
        let mut state = State {
            nic,
            filter,
            program,
            parts,
            tracker,
            failure: None,
            counters,
            source: Source::Kernel,
        };
        state.follow(&name);
        for _ in 1..Tracker::WARM_UP {
            thread::sleep(Tracker::INTERVAL);
            state.follow(&name);
        }
        let state = Arc::new(Mutex::new(state));
        let (stop, stopped) = mpsc::channel();
        let shared = state.clone();
        let thread = thread::Builder::new().name("clock".into()).spawn(move || {
            for interval in (1..).take_while(|_: &u64| {
                stopped.recv_timeout(Tracker::INTERVAL) == Err(RecvTimeoutError::Timeout)
            }) {
                let mut state = lock(&shared);
                // A reset of the NIC can take its clock away, and bring it back as another device.
                if interval % FILTER_INTERVALS == 0
                    && state.failure.is_some()
                    && let Ok(nic) = Nic::open(index)
                {
                    state.nic = nic;
                }
                state.follow(&name);
                if interval % FILTER_INTERVALS == 0
                    && state.filter.keep_wide().is_ok_and(|had_to| had_to)
                {
                    log::warn!(
                        "widened the receive filter of {name} again; give ptp4l `hwts_filter full`"
                    );
                }
            }
        })?;
        Ok(Self { state, stop: Some(stop), thread: Some(thread), watches })
    }

    pub(crate) fn with_filter(&self, work: impl FnOnce(&mut Filter)) {
        work(&mut lock(&self.state).filter);
    }

    /// A pinned program trusts its mapping for a while after this daemon's end, and must learn of steps.
    pub(crate) fn pin(&self, pins: &Pins, index: u32) {
        self.with_filter(|filter| filter.pin(pins));
        for (kind, link) in WATCH_PINS.into_iter().zip(&self.watches) {
            pins.remove(kind, index);
            pins.add(kind, index, link.as_fd());
        }
    }

    pub(crate) fn status(&self) -> status::Clock {
        let state = lock(&self.state);
        let quality = state.tracker.quality().filter(|_| state.failure.is_none());
        let reason = match (&state.failure, quality, state.source) {
            (Some(failure), ..) => Some(failure.clone()),
            (_, None, _) => Some("its clock is being measured".into()),
            (_, _, Source::Kernel) if state.counters.stamped == 0 => {
                Some("no packet has come yet".into())
            }
            (_, _, Source::Kernel) => Some("its packets carry no usable hardware stamps".into()),
            (_, _, Source::Hardware) => None,
        };
        status::Clock {
            source: if reason.is_none() { Source::Hardware } else { Source::Kernel },
            reason,
            error_ns: quality.map(|(error, _)| error),
            drift_ppm: quality.map(|(_, drift)| drift),
            steps: state.tracker.steps,
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl State {
    fn follow(&mut self, name: &str) {
        let steps = self.tracker.steps;
        if let Err(error) = self.publish() {
            self.failure = Some(format!("its mapping cannot be published ({error})"));
        }
        if self.tracker.steps != steps {
            log::debug!("the clock of {name} has stepped");
        }

        let now = self.program.counters();
        let before = std::mem::replace(&mut self.counters, now);
        let (stamped, hardware) = (
            now.stamped.saturating_sub(before.stamped),
            now.hardware.saturating_sub(before.hardware),
        );
        if stamped > 0 {
            self.source = if 2 * hardware >= stamped { Source::Hardware } else { Source::Kernel };
        }
    }

    fn publish(&mut self) -> Result<(), MapError> {
        // The lag comes first, so that the reading vouches for it.
        let least_lag = self.parts.least_lag.get(&0, 0)?;
        self.parts.least_lag.set(0, u64::MAX, 0)?;
        let reading = self.nic.read_clock();
        self.failure =
            reading.as_ref().err().map(|error| format!("its clock cannot be read ({error})"));
        let mapping = reading.map_or(Mapping::suspended(self.filter.floor()), |reading| {
            self.tracker.update(reading, least_lag)
        });
        self.filter.set_floor(mapping.floor);
        self.parts.mapping.set(0, mapping.to_words(), 0)
    }
}

fn watch(parts: &ClockParts) -> Result<Vec<OwnedFd>, String> {
    let links = parts.watches.as_ref()?.iter().map(|program| bpf::open_tracepoint(program.as_fd()));
    links.collect::<io::Result<_>>().map_err(|error| error.to_string())
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}
