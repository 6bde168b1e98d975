//! Compares many seeded cases, and prints each finding with its seed.

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use clap::Parser;
use quicstamp_differential::{Case, Stack, Verdict};

/// Compare the binding with the plain stacks
#[derive(Parser)]
struct Arguments {
    /// How many cases to draw
    #[arg(long, default_value_t = 10_000)]
    draws: u32,
    /// The seed of the first
    #[arg(long, default_value_t = 0)]
    seed: u32,
}

fn main() -> ExitCode {
    let Arguments { draws, seed } = Arguments::parse();
    let (next, end) = (AtomicU64::new(seed.into()), u64::from(seed) + u64::from(draws));
    let [worse, better, packets, stamps] = [0; 4].map(AtomicU64::new);
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&n| n < end) {
            let case = Case::draw(seed);
            for stack in Stack::ALL {
                let Verdict { outcome, worse: findings, is_better } = stack.compare(&case);
                better.fetch_add(is_better.into(), Relaxed);
                for direction in outcome.directions {
                    packets.fetch_add(direction.stamped.0, Relaxed);
                    stamps.fetch_add(direction.stamped.1, Relaxed);
                }
                if !findings.is_empty() {
                    worse.fetch_add(1, Relaxed);
                    println!("seed {seed} on {stack:?}: {}\n    {case:?}", findings.join("; "));
                }
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| _ = scope.spawn(work));
    });
    let share = stamps.into_inner() as f64 / packets.into_inner().max(1) as f64 * 100.0;
    let (worse, better) = (worse.into_inner(), better.into_inner());
    println!("{draws} draws on two stacks, and {share:.1}% of the packets stamped");
    println!("the binding is worse somewhere in {worse}, and the plain stack in {better}");
    ExitCode::from(u8::from(worse > 0))
}
