//! The benchmarks. Each figure is a ratio or a count from within one run.

mod bulk;
mod gaps;
mod lookup;

/// One line of the result.
struct Row {
    measure: &'static str,
    result: String,
    target: &'static str,
    met: bool,
}

fn main() {
    let benchmarks: [fn() -> Row; _] =
        [gaps::under_gro, gaps::while_busy, bulk::share_stamped, lookup::cost];
    for benchmark in benchmarks {
        let Row { measure, result, target, met } = benchmark();
        println!(
            "{measure}\n    {result}\n    target {target}: {}",
            if met { "met" } else { "MISSED" }
        );
    }
}
