//! Coverage-guided fuzzing with libFuzzer, on stable Rust.

use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::host::{Run, cargo, install, step, target_dir};

const FLAGS: &str = "--cfg fuzzing -Cdebug-assertions -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table -Cllvm-args=-sanitizer-coverage-trace-compares";

pub(crate) fn run(wanted: &[String], seconds: u32) -> Result<()> {
    install(&["g++"])?;
    let directory = target_dir().join("fuzz");
    step("writing the seeds");
    let package = ["--locked", "--package", "quicstamp-fuzz"];
    let names = cargo().args(["run", "--quiet"]).args(package).arg(directory.join("corpus")).read();
    let names =
        names.context("cannot write the seeds; `cargo build -p quicstamp-fuzz` shows why")?;
    let names = Vec::from_iter(names.lines());
    for name in wanted {
        ensure!(
            names.contains(&name.as_str()),
            "there is no target {name:?}; use {}",
            names.join(", ")
        );
    }

    step("building with coverage");
    // With a target named, the flags leave build scripts alone.
    let host = Command::new("rustc").args(["--print", "host-tuple"]).read().context("no rustc")?;
    let mut build = cargo();
    build.args(["build", "--release", "--target", host.trim()]).args(package);
    build.arg("--target-dir").arg(&directory).env("RUSTFLAGS", FLAGS).run()?;

    for name in
        names.iter().filter(|name| wanted.is_empty() || wanted.iter().any(|wanted| wanted == *name))
    {
        step(&format!("fuzzing {name} for {seconds} s"));
        Command::new(directory.join(host.trim()).join("release/quicstamp-fuzz"))
            .arg(directory.join("corpus").join(name))
            .args([
                format!("-max_total_time={seconds}"),
                format!("-artifact_prefix={}/{name}-", directory.display()),
            ])
            .args([
                "-max_len=2048",
                "-timeout=5",
                "-verbosity=0",
                "-print_funcs=0",
                "-print_final_stats=1",
            ])
            .env("FUZZ_TARGET", name)
            .run()?;
    }
    Ok(())
}
