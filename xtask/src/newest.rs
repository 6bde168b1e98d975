//! Runs the differential test on the newest releases of the stacks, in a copy of the workspace.

use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::host::{Run, cargo, step, target_dir};

const STACKS: [&str; 6] = ["noq", "noq-proto", "noq-udp", "quinn", "quinn-proto", "quinn-udp"];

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
    cargo_there().args(["test", "--package", "quicstamp-differential"]).run()
}
