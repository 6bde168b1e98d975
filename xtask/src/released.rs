//! Builds the last release, for the benchmarks to measure beside this tree.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{Run, cargo, step, target_dir};

const COMMIT: &str = "85711ad";

/// The benchmarks that run the release.
pub(crate) const GROUPS: [&str; 3] = ["live", "compatibility", "idle"];

/// Of this tree. It is compiled against the release's libraries.
const CONTENDER: &str = "tests/src/bin/contender.rs";

const BUILD_SCRIPT: &str = r#"//! Tells the contender where it is.
fn main() {
    println!("cargo::rustc-check-cfg=cfg(released)\ncargo::rustc-cfg=released");
}"#;

/// Leaves the release's daemon and a contender in `release/released`, unless they are there.
///
/// It builds in a directory of its own, since cargo would take one tree's crates for the other's.
pub(crate) fn build() -> Result<()> {
    let (tree, kept) = (target_dir().join(COMMIT), target_dir().join("release/released"));
    let source = fs::read(CONTENDER)?;
    if fs::read(kept.join(COMMIT)).is_ok_and(|last| last == source) {
        return Ok(());
    }

    step(&format!("building the release, {COMMIT}"));
    if !tree.exists() {
        let archive = tree.with_extension("tar");
        fs::create_dir_all(target_dir())?;
        let mut git = Command::new("git");
        git.args(["archive", &format!("--prefix={COMMIT}/"), COMMIT, "--output"]).arg(&archive);
        git.run().context("this benchmark needs a clone with its history")?;
        Command::new("tar").arg("-xf").arg(&archive).current_dir(target_dir()).run()?;
    }
    fs::write(tree.join(CONTENDER), &source)?;
    fs::write(tree.join("tests/build.rs"), BUILD_SCRIPT)?;
    let mut cargo = cargo();
    cargo.args(["build", "--release", "--locked"]);
    cargo.args(["--package", "quicstamp", "--package", "quicstamp-tests"]);
    cargo.args(["--bin", "quicstamp", "--bin", "contender", "--target-dir", "target"]);
    cargo.current_dir(&tree).run()?;

    fs::create_dir_all(&kept)?;
    for binary in ["quicstamp", "contender"] {
        fs::copy(tree.join("target/release").join(binary), kept.join(binary))?;
    }
    Ok(fs::write(kept.join(COMMIT), source)?)
}
