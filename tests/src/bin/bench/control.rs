//! The low-latency controller: on real connections through an emulated link, and in simulation.

mod awake;
mod cases;
mod links;
mod population;
mod senders;
mod video;

use std::sync::OnceLock;
use std::{fs, thread};

use anyhow::{Context, Result, bail};
use quicstamp_quic::Rate;
use quicstamp_sim::usual;
use quicstamp_testbed::{Capacity, Delay, Usage};
use quicstamp_tests::quic::Control;

pub(crate) use self::population::run as population;

const CONTROLS: [(&str, Control); 4] = [
    ("stamps", Control::Stamps),
    ("CUBIC", Control::Cubic),
    ("BBR", Control::Bbr),
    ("ACK times", Control::AckTimes),
];

/// The seconds at the start that are left out.
const SETTLING: f64 = 3.0;

pub(crate) static OPTIONS: OnceLock<Options> = OnceLock::new();

#[derive(Default)]
pub(crate) struct Options {
    traces: Vec<(String, Capacity)>,
    /// For the last trace, which is then a satellite's.
    delays: Option<Delay>,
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
            ("--delays", Some(file)) => {
                let read = || Delay::parse_trace(&fs::read_to_string(&file)?);
                self.delays =
                    Some(read().with_context(|| format!("cannot read the delays {file}"))?);
            }
            ("--plot", file @ Some(_)) => self.plot = file,
            _ => bail!("{flag} is no flag, or lacks its file; use --trace, --delays or --plot"),
        }
        Ok(())
    }
}

pub(crate) fn links() {
    awake::during(links::run);
}

pub(crate) fn troubles() {
    awake::during(links::troubles);
}

pub(crate) fn traces() {
    awake::during(links::traces);
}

pub(crate) fn video() {
    awake::during(video::run);
}

pub(crate) fn senders() {
    awake::during(senders::run);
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

fn brief(usage: &Usage) -> String {
    format!("{:.1}%, {:.0} ms", usage.used * 100.0, usage.p95.as_secs_f64() * 1e3)
}

/// The outcome of `run` with stamps, and with CUBIC at the same time.
fn beside_baseline<T: Send>(run: impl Fn(Control) -> T + Sync) -> [T; 2] {
    thread::scope(|scope| {
        let cubic = scope.spawn(|| run(Control::Cubic));
        [run(Control::Stamps), cubic.join().unwrap()]
    })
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
