//! libFuzzer on the target that `FUZZ_TARGET` names. `cargo xtask fuzz` builds and runs it.
//!
//! A plain build writes each target's seeds to a directory of its name, and prints the names.

#![cfg_attr(fuzzing, no_main)]

use quicstamp_fuzz::TARGETS;

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    static RUN: std::sync::LazyLock<fn(&[u8])> = std::sync::LazyLock::new(|| {
        let name = std::env::var("FUZZ_TARGET").unwrap();
        TARGETS.iter().find(|target| target.name == name).unwrap().run
    });
    RUN(input);
});

#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    let corpus = std::path::PathBuf::from(std::env::args_os().nth(1).unwrap_or_default());
    for target in TARGETS {
        std::fs::create_dir_all(corpus.join(target.name))?;
        for (number, seed) in target.seeds().enumerate() {
            std::fs::write(corpus.join(target.name).join(format!("seed-{number}")), seed)?;
        }
        println!("{}", target.name);
    }
    Ok(())
}
