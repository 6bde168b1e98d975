//! The low-latency controller on real connections through an emulated link.

mod ack_times;
mod awake;
mod cases;
mod links;
mod video;

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use quicstamp_quic::Rate;
use quicstamp_quic::quinn::Binding;
use quicstamp_testbed::{Capacity, Link, Path, Usage};
use quicstamp_tests::quic::Control;
use quinn::congestion::{BbrConfig, CubicConfig};

const STAMPED: Control = Binding::low_latency;
const CUBIC: Control = |_| Arc::new(CubicConfig::default());

const CONTROLS: [(&str, Control); 4] = [
    ("stamps", STAMPED),
    ("CUBIC", CUBIC),
    ("BBR", |_| Arc::new(BbrConfig::default())),
    ("ACK times", |_| Arc::new(ack_times::Factory)),
];

/// The seconds at the start that are left out.
const SETTLING: f64 = 3.0;

pub(crate) static OPTIONS: OnceLock<Options> = OnceLock::new();

#[derive(Default)]
pub(crate) struct Options {
    traces: Vec<(String, Capacity)>,
    plot: Option<String>,
}

impl Options {
    pub(crate) fn set(&mut self, flag: &str, file: Option<String>) -> Result<()> {
        match (flag, file) {
            ("--trace", Some(file)) => {
                let read = || Capacity::parse_trace(&fs::read_to_string(&file)?);
                let trace = read().with_context(|| format!("cannot read the trace {file}"))?;
                self.traces.push((file, trace));
            }
            ("--plot", file @ Some(_)) => self.plot = file,
            _ => bail!("{flag} is no flag, or lacks its file; use --trace FILE or --plot FILE"),
        }
        Ok(())
    }
}

pub(crate) fn links() {
    awake::during(links::run);
}

pub(crate) fn video() {
    awake::during(video::run);
}

pub(crate) fn start() {
    awake::during(cases::start);
}

pub(crate) fn sharing() {
    awake::during(cases::sharing);
}

fn steady(megabits: u64) -> Capacity {
    Capacity::steady(Rate::from_bps(megabits * 1_000_000))
}

/// An RTT of 40 ms and a queue of 450 kB.
fn usual(capacity: Capacity) -> Path {
    Path::new(Link::new(capacity, 450_000), Duration::from_millis(40))
}

fn brief(usage: &Usage) -> String {
    format!("{:.1}%, {:.0} ms", usage.used * 100.0, usage.p95.as_secs_f64() * 1e3)
}

/// Slow links need little CPU, so they run side by side.
fn together<T: Send, U: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> U + Sync,
) -> Vec<U> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(|| work(item))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
