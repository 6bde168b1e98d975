//! The controller on 1,000 drawn paths, in the simulator.

use quicstamp_sim::Control::{AckTimes, Cubic, Stamps};
use quicstamp_sim::population::{Draw, is_good};

use super::{brief, together};
use crate::Row;

/// The law was tuned on seeds below 1,000, and the tests use those too.
const SEEDS: std::ops::Range<u64> = 100_000..101_000;

pub(crate) fn run() {
    let threads = std::thread::available_parallelism().unwrap().get();
    let share = |first| {
        let draws = SEEDS.skip(first).step_by(threads).map(Draw::new);
        Vec::from_iter(draws.map(|draw| (draw, [Stamps, AckTimes, Cubic].map(|one| draw.run(one)))))
    };
    let mut paths = together(0..threads, share).concat();
    let good = |index: usize| paths.iter().filter(|(_, usages)| is_good(&usages[index])).count();
    for (index, name, (least, most)) in [(0, "stamps", (900, 0)), (1, "ACK times", (700, 10))] {
        let starved = paths.iter().filter(|(_, all)| all[index].used < all[2].used / 2.0).count();
        Row {
            measure: &format!(
                "Paths with 80% use and 80 ms at p95, and under half of CUBIC's use: {name}"
            ),
            result: format!("{} and {starved}; CUBIC {}", good(index), good(2)),
            target: &format!("{least} and {most}"),
            met: good(index) >= least && starved <= most,
        }
        .print();
    }

    // By how many times the worse of the two bounds is missed.
    let miss =
        |ours: &quicstamp_testbed::Usage| (0.8 / ours.used).max(ours.p95.as_secs_f64() / 0.08);
    paths.sort_by(|a, b| miss(&b.1[0]).total_cmp(&miss(&a.1[0])));
    println!("The ten worst, with stamps");
    for (draw, [ours, _, cubic]) in &paths[..10] {
        println!("    {}; CUBIC {}; {draw}", brief(ours), brief(cubic));
    }
}
