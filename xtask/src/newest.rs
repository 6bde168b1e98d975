//! Runs the differential test on the newest releases of the stacks, in a copy of the workspace, and
//! compiles the manual's code for iroh against its newest release.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{Run, cargo, step, target_dir, workspace};

const STACKS: [&str; 6] = ["noq", "noq-proto", "noq-udp", "quinn", "quinn-proto", "quinn-udp"];

const IROH_PAGE: &str = "docs/congestion.md";

const WORKSPACE: [&str; 7] =
    ["Cargo.lock", "Cargo.toml", "common", "tests", "timestamp-ebpf", "timestamp-user", "xtask"];

pub(crate) fn run() -> Result<()> {
    let directory = target_dir().join("newest");
    let copy = directory.join("workspace");
    if copy.exists() {
        fs::remove_dir_all(&copy)?;
    }
    fs::create_dir_all(&copy)?;
    // With the files' times kept, cargo builds only what has changed since the last run.
    Command::new("cp").arg("--archive").args(WORKSPACE).arg(&copy).run()?;
    let cargo_there = || {
        let mut command = cargo();
        command.current_dir(&copy).env("CARGO_TARGET_DIR", directory.join("target"));
        command
    };

    step("updating quinn and noq");
    // A release that needs a newer compiler must fail here, and not be passed over.
    let any_compiler = "--config=resolver.incompatible-rust-versions='allow'";
    cargo_there().args(["update", any_compiler]).args(STACKS).run()?;
    cargo_there().arg("pkgid").arg("quinn-proto").run()?;
    cargo_there().arg("pkgid").arg("noq-proto").run()?;
    step("running the differential test");
    // The whole workspace gives the stacks the features that they have in `cargo xtask test`, so that
    // only their releases differ.
    cargo_there().args(["test", "--workspace", "--test", "parity"]).run()?;
    check_iroh(&directory)
}

fn check_iroh(directory: &Path) -> Result<()> {
    step(&format!("compiling the code for iroh in {IROH_PAGE}"));
    let page = fs::read_to_string(IROH_PAGE)?;
    let code = page.split("```").find_map(|block| block.strip_prefix("rust,ignore"));
    let code = code.with_context(|| format!("{IROH_PAGE} has no code for iroh"))?;
    let library = workspace().join("timestamp-user/quic");
    let manifest = format!(
        "package = {{ name = 'on-iroh', edition = '2024' }}
         [workspace]
         [dependencies]
         iroh = {{ version = '1', default-features = false }}
         quicstamp-quic = {{ path = {library:?}, default-features = false, features = ['noq'] }}"
    );
    let project = directory.join("on-iroh");
    fs::create_dir_all(project.join("src"))?;
    fs::write(project.join("Cargo.toml"), manifest)?;
    fs::write(project.join("src/lib.rs"), code)?;
    cargo().arg("update").current_dir(&project).run()?;
    cargo().args(["check", "--target-dir", "target"]).current_dir(&project).run()
}
