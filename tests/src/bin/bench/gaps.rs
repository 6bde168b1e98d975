//! Gap error, from the demo.

use std::process::Command;

use quicstamp_tests::built;
use serde_json::Value;

use crate::Row;

const RUNS: usize = 5;

pub(crate) fn run() {
    under_gro().print();
    while_busy().print();
}

fn under_gro() -> Row<'static> {
    compare("p99 gap error under GRO, beside a socket timestamp per buffer", &[], "socket")
}

fn while_busy() -> Row<'static> {
    compare(
        "p99 gap error with the application busy 1 ms in 2, beside a user-space clock",
        &["--busy"],
        "user",
    )
}

/// Runs the demo, and returns the p99 gap errors of `sources` in microseconds.
pub(crate) fn p99<const N: usize>(args: &[&str], sources: [&str; N]) -> [f64; N] {
    let output =
        Command::new(built("quicstamp")).args(["demo", "--json"]).args(args).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    sources.map(|source| {
        let row = report["sources"].as_array().unwrap().iter().find(|row| row["source"] == source);
        row.unwrap()["gap_error_us"]["p99"].as_f64().unwrap()
    })
}

fn compare(measure: &'static str, args: &[&str], baseline: &str) -> Row<'static> {
    let run = |()| {
        let [xdp, other] = p99(args, ["xdp", baseline]);
        (other / xdp, xdp, other)
    };
    let mut runs = [(); RUNS].map(run);
    runs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ((ratio, xdp, other), worst, best) = (runs[RUNS / 2], runs[0].0, runs[RUNS - 1].0);
    Row {
        measure,
        result: format!(
            "{ratio:.0} times lower ({xdp:.1} µs and {other:.0} µs); {RUNS} runs gave {worst:.0} to {best:.0}"
        ),
        target: "100 times lower",
        met: ratio >= 100.0,
    }
}
