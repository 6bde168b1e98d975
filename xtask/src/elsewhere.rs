//! Checks the binding as other programs build it: on aws-lc-rs, and for other systems than 64-bit Linux.

use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{Run, cargo, install, step, target_dir};

const BINDING: [&str; 3] = ["--locked", "--package", "quicstamp-quic"];
pub(crate) const WINDOWS: &str = "x86_64-pc-windows-msvc";
pub(crate) const MACOS: &str = "aarch64-apple-darwin";
pub(crate) const LINUX_32: &str = "i686-unknown-linux-gnu";

/// Debian's compiler comes with the source of `std`, so no target has to be downloaded.
pub(crate) fn prepare() -> Result<()> {
    install(&["rustc-web", "rust-web-src"])
}

/// This takes only CPU time that nothing else wants, so it can run beside the tests.
pub(crate) fn run(targets: &[&str]) -> Result<()> {
    targets.iter().try_for_each(|target| check_types(target)).and_then(|()| test())
}

fn idle_cargo() -> Command {
    let (plain, mut command) = (cargo(), Command::new("chrt"));
    // Its progress would bury what the tests say of a failure.
    command.args(["--idle", "0"]).arg(plain.get_program()).arg("--quiet");
    for (name, _) in plain.get_envs() {
        command.env_remove(name);
    }
    // Nothing here is timed or debugged.
    command.env("CARGO_PROFILE_DEV_OPT_LEVEL", "0").env("CARGO_PROFILE_DEV_DEBUG", "false");
    command
}

/// Runs on Linux what the other systems run, with aws-lc-rs as the only provider.
fn test() -> Result<()> {
    step("testing the portable binding on aws-lc-rs");
    let portable = |subcommand| {
        let mut command = idle_cargo();
        command.arg(subcommand).args(BINDING).arg("--no-default-features");
        command.arg("--features=quinn-aws-lc-rs,noq-aws-lc-rs").arg("--target-dir");
        command.arg(target_dir().join("portable")).env("RUSTFLAGS", "--cfg quicstamp_portable");
        command
    };
    portable("clippy").args(["--all-targets", "--", "--deny", "warnings"]).run()?;
    portable("test").args(["--test", "elsewhere"]).run()
}

fn check_types(target: &str) -> Result<()> {
    step(&format!("checking types for {target}"));
    let mut check = idle_cargo();
    check.arg("check").args(BINDING);
    if target.contains("linux") {
        check.args(["--package", "quicstamp-c"]);
    }
    check.args(["--features=quicstamp-quic/noq", "-Zbuild-std=std,panic_abort"]);
    // A type check needs none of ring's C, and so no compiler for it.
    let ring = ring_library()?;
    check.args(["--target", target, &format!("--config=target.{target}.{ring}.skipped='1'")]);
    check.arg("--target-dir").arg(target_dir().join("cross"));
    check.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1").run()
}

/// The name under which ring's build script can be overridden.
fn ring_library() -> Result<String> {
    let id = cargo().args(["pkgid", "--locked", "ring"]).read();
    let version = id.as_deref().and_then(|id| id.rsplit_once('@')).context("ring is not locked")?.1;
    Ok(format!("ring_core_{}_", version.replace('.', "_")))
}
