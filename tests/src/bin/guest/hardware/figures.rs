//! The benchmark's figures, as a line of JSON for each rate and source.

use quicstamp_client::Source;
use quicstamp_quic::Rate;
use quicstamp_quic::estimate::Capacity;
use quicstamp_tests::nic::Settings;
use quicstamp_tests::percentile;
use serde_json::json;

use super::Lab;

const UPLOAD: usize = 5_000_000;

pub(crate) fn run() {
    for megabits in [100, 1000] {
        for (name, source, args) in [
            ("hardware", Source::Hardware, &["--mode", "native"][..]),
            ("traced hardware", Source::Hardware, &["--mode", "trace"]),
            ("kernel", Source::Xdp, &["--clock", "kernel"]),
            ("socket", Source::Socket, &[]),
        ] {
            let mut lab = Lab::new(Settings { megabits, ..Settings::default() });
            if source != Source::Socket {
                lab.start(args);
            }
            let report = lab.upload(UPLOAD).all_from(source);
            let errors = lab.errors(&report);
            let [ring, peer] = [0, 1].map(|at| {
                percentile(errors.array_windows().map(|[a, b]| (b[at] - a[at]).abs()), 99)
            });
            let merged = report.seen().filter(|seen| seen.merged).count();

            let mut batches = Capacity::new(42);
            let samples = Vec::from_iter(report.stamped.iter().map(|&(.., sample)| sample));
            samples.chunk_by(|a, b| a.sent == b.sent).for_each(|batch| batches.add_train(batch));

            let _serve = lab.rig.serve(&[]);
            let args = ["192.0.2.2:4433", "--insecure", "--duration", "3", "--max-rate", "10000"];
            let probe = lab.rig.probe(&args).unwrap();
            let figures = json!({
                "megabits": megabits, "source": name, "ring_ns": ring, "peer_ns": peer,
                "merged_share": merged as f64 / errors.len() as f64,
                "probe_bps": probe["capacity_bps"], "batches_bps": batches.estimate().ok().map(Rate::bps),
            });
            println!("{figures}");
        }
    }
}
