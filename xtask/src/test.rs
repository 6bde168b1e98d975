//! The whole check: lints, docs and tests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::ebpf::{self, Toolchain};
use crate::host::{Run, cache_dir, cargo, install, root_prefix, step};

const AIOQUIC: &str = "aioquic==1.2.0";
const EVERYTHING: [&str; 3] = ["--locked", "--workspace", "--all-features"];

pub(crate) fn run(filter: Option<&str>) -> Result<()> {
    ebpf::ensure_current()?;
    let root = root_prefix()?;
    install(&["iproute2", "ngtcp2-client", "python3-venv"])?;
    let python = install_aioquic()?;
    // One test runs an example, and cargo builds none for a filtered run.
    cargo().args(["build", "--examples"]).args(EVERYTHING).run()?;
    if filter.is_some() {
        return tests(root, &python).args(filter).run();
    }

    let toolchain = Toolchain::get()?;
    lint(&toolchain)?;
    let fresh = toolchain.build()?;
    step("running the tests");
    tests(root, &python).run()?;
    if fs::read(&fresh)? == fs::read(ebpf::OBJECT)? {
        step("the fresh XDP object equals the checked-in one, so that run covered both");
        return Ok(());
    }
    step("running the tests against the fresh XDP object");
    tests(root, &python).env("QUICSTAMP_BPF_OBJECT", fresh).run()
}

fn lint(toolchain: &Toolchain) -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if cargo().args([subcommand, "--version"]).read().is_none() {
            step(&format!("installing {component}"));
            Command::new("rustup").args(["component", "add", component]).run()?;
        }
    }
    step("checking the format");
    cargo().args(["fmt", "--all", "--check"]).run()?;
    step("checking types");
    cargo().args(["check", "--locked", "--workspace"]).run()?;
    step("running clippy");
    cargo()
        .arg("clippy")
        .args(EVERYTHING)
        .args(["--all-targets", "--", "--deny", "warnings"])
        .run()?;
    toolchain.clippy()?;
    step("running rustdoc");
    cargo()
        .args(["doc", "--no-deps", "--document-private-items"])
        .args(EVERYTHING)
        .env("RUSTDOCFLAGS", "--deny warnings")
        .run()
}

/// Builds the tests as this user, and runs them as root.
fn tests(root: &[&str], python: &Path) -> Command {
    // sudo clears the environment, so `env` sets the tests' variable behind it.
    let python = format!("QUICSTAMP_TEST_PYTHON={}", python.display());
    let runner = [root, &["env", &python]].concat();
    let mut command = cargo();
    command.args(["test", "--no-fail-fast"]).args(EVERYTHING);
    command.arg(format!("--config=target.'cfg(all())'.runner={runner:?}"));
    command
}

/// Returns the path of a Python that has aioquic.
fn install_aioquic() -> Result<PathBuf> {
    let environment = cache_dir().join(AIOQUIC.replace("==", "-"));
    let python = environment.join("bin/python");
    if Command::new(&python).args(["-c", "import aioquic"]).read().is_none() {
        step(&format!("installing {AIOQUIC}"));
        Command::new("/usr/bin/python3").args(["-m", "venv"]).arg(&environment).run()?;
        Command::new(&python).args(["-m", "pip", "install", "--quiet", AIOQUIC]).run()?;
    }
    Ok(python)
}
