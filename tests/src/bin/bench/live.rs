//! The kernel programs' time in a live transfer, where they meet cold caches.

use quicstamp_tests::bpf;

use crate::Row;
use crate::contender::Contender;
use crate::contender::Tree::{Released, This};
use crate::spread::Rounds;

pub(crate) fn run() {
    let _timing = bpf::enable_statistics();
    let contenders = [
        (This, "passer"),
        (This, "clock"),
        (This, "native server client feed"),
        (Released, "native server client feed"),
        (This, "trace server client feed"),
    ];
    let rounds = Rounds::<5>::run(15, |index| {
        let (tree, words) = contenders[index];
        let mut contender = Contender::start(tree, tree, words);
        let before = totals();
        contender.upload();
        let after = totals();
        (after.1 - before.1) / (after.0 - before.0)
    });
    let beside_clock =
        |index| format!("{} times: {:.0} ns", rounds.ratio(index, 1), rounds.median(index));
    Row {
        measure: "XDP time per packet of a transfer, beside a program that only reads the clock",
        result: format!(
            "{} and {:.0} ns, of which {:.0} ns are the timing; the release {}",
            beside_clock(2),
            rounds.median(1),
            rounds.median(0),
            beside_clock(3)
        ),
        target: "1.5 times",
        met: rounds.ratio(2, 1).median <= 1.5,
    }
    .print();
    println!("The tracepoints' time, with their runs for the other end\n    {}", beside_clock(4));
}

/// The packets that the contender's programs have seen, and their nanoseconds.
fn totals() -> (f64, f64) {
    let (mut packets, mut nanos) = (0.0, 0.0);
    for program in aya::programs::loaded_programs().flatten() {
        // Each end's tracepoint also sees the packets of the other.
        packets += program.run_count() as f64
            * match program.name_as_str() {
                Some("passer" | "quicstamp") => 1.0,
                Some("quicstamp_trace") => 0.5,
                _ => continue,
            };
        nanos += program.run_time().as_nanos() as f64;
    }
    (packets, nanos)
}
