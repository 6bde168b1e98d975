//! Hardware time beside the other sources, on the test driver in a virtual machine.

use quicstamp_tests::vm::Vm;
use serde_json::Value;

use crate::Row;

pub(crate) fn run() {
    let console = Vm::with_driver("figures");
    let rows: Vec<Value> = console.lines().filter_map(|line| line.trim().parse().ok()).collect();
    assert_eq!(rows.len(), 8, "{console}");
    for rows in rows.chunks(4) {
        let number = |row: &Value, field| row[field].as_f64().unwrap();
        let megabits = number(&rows[0], "megabits");
        println!(
            "{megabits} Mbit/s: p99 gap error in the ring and at the peer, and the capacity by probe and by the upload's batches"
        );
        for row in rows {
            let [probe, batches] = ["probe_bps", "batches_bps"].map(|field| {
                row[field].as_f64().map_or("unknown".into(), |bps| {
                    format!("{:+.2}%", (bps / (megabits * 1e6) - 1.0) * 100.0)
                })
            });
            println!(
                "    {:16} {:8.3} µs {:8.3} µs  {probe:8} {batches:8} with {:.0}% merged",
                row["source"].as_str().unwrap(),
                number(row, "ring_ns") / 1e3,
                number(row, "peer_ns") / 1e3,
                number(row, "merged_share") * 100.0,
            );
        }
        let (hardware, others) = rows.split_at(2);
        let worst = |field| hardware.iter().map(|row| number(row, field)).fold(1.0, f64::max);
        let best = others.iter().map(|row| number(row, "ring_ns")).fold(f64::MAX, f64::min);
        Row {
            measure: "Hardware time in the ring beside the best other source, and at the peer",
            result: format!("{:.0} times better; {} ns", best / worst("ring_ns"), worst("peer_ns")),
            target: "1,000 times, and 1 µs",
            met: best >= 1000.0 * worst("ring_ns") && worst("peer_ns") <= 1000.0,
        }
        .print();
    }
}
