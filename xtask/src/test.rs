//! The whole check: lints, docs and tests.

use std::path::PathBuf;
use std::process::Command;
use std::{fs, panic, thread};

use anyhow::Result;

use crate::ebpf::{self, Toolchain};
use crate::host::{Run, cache_dir, cargo, install, root_prefix, step, target_dir, unpack};
use crate::{elsewhere, kernels, newcomer, package};

const AIOQUIC: &str = "aioquic==1.2.0";
const EVERYTHING: [&str; 2] = ["--locked", "--workspace"];

/// What the tests run, beside the product.
const PACKAGES: &[&str] = &[
    "bsdextrautils",
    "ethtool",
    "g++",
    "iproute2",
    "iptables",
    "man-db",
    "nftables",
    "ngtcp2-client",
    "openssl",
    "pkg-config",
    "python3-venv",
    "systemd",
    "util-linux",
    "xxd",
];

pub(crate) fn run(filter: Option<&str>) -> Result<()> {
    ebpf::ensure_current()?;
    let root = root_prefix()?;
    install(PACKAGES)?;
    let mut tools = vec![("PYTHON", install_aioquic()?), ("PROMTOOL", promtool()?)];
    tools.extend(kernels::prepare()?);
    let toolchain = filter.is_none().then(Toolchain::get).transpose()?;
    if let Some(toolchain) = &toolchain {
        elsewhere::prepare()?;
        lint(toolchain)?;
    }

    step("building the tests");
    cargo().args(["build", "--all-targets"]).args(EVERYTHING).run()?;
    tools.push(("PACKAGE", package::build(&target_dir().join("debug/quicstamp"))?));
    step("running the tests");
    thread::scope(|scope| {
        // Most tests wait more than they compute.
        let beside = filter.is_none().then(|| {
            scope.spawn(|| newcomer::run().and_then(|()| elsewhere::run(&[elsewhere::WINDOWS])))
        });
        tests(root, &tools).args(filter).run()?;
        beside
            .map_or(Ok(()), |task| task.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
    })?;

    step("checking the ring's ordering with loom");
    with_loom("test").args(["--lib", filter.unwrap_or("model")]).run()?;

    let Some(fresh) = toolchain.map(|toolchain| toolchain.build()).transpose()? else {
        return Ok(());
    };
    if fs::read(&fresh)? == fs::read(ebpf::OBJECT)? {
        step("the fresh XDP object equals the checked-in one, so that run covered both");
        return Ok(());
    }
    step("running the tests against the fresh XDP object");
    tests(root, &tools).env("QUICSTAMP_BPF_OBJECT", fresh).run()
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
    cargo().args(["check", "--all-targets"]).args(EVERYTHING).run()?;
    step("running clippy");
    cargo()
        .arg("clippy")
        .args(EVERYTHING)
        .args(["--all-targets", "--", "--deny", "warnings"])
        .run()?;
    with_loom("clippy").args(["--all-targets", "--", "--deny", "warnings"]).run()?;
    toolchain.clippy()?;
    step("running rustdoc");
    cargo()
        .args(["doc", "--no-deps", "--document-private-items"])
        .args(EVERYTHING)
        .env("RUSTDOCFLAGS", "--deny warnings")
        .run()
}

fn with_loom(subcommand: &str) -> Command {
    let mut command = cargo();
    command.args([subcommand, "--locked", "--package", "quicstamp-common", "--target-dir"]);
    command.arg(target_dir().join("loom")).env("RUSTFLAGS", "--cfg loom");
    command
}

/// Builds the tests as this user, and runs them as root.
fn tests(root: &[&str], tools: &[(&str, PathBuf)]) -> Command {
    // sudo clears the environment, so `env` sets the tests' variables behind it.
    let runner: Vec<_> =
        root.iter().chain(&["env"]).map(|&word| word.to_owned()).chain(variables(tools)).collect();
    let mut command = cargo();
    command.args(["test", "--no-fail-fast"]).args(EVERYTHING);
    command.arg(format!("--config=target.'cfg(all())'.runner={runner:?}"));
    command
}

/// The arguments for `env` that tell the tests where their tools are.
pub(crate) fn variables(tools: &[(&str, PathBuf)]) -> impl Iterator<Item = String> {
    tools.iter().map(|(name, path)| format!("QUICSTAMP_TEST_{name}={}", path.display()))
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

/// Installing Debian's `prometheus` would start a server, so it is only unpacked.
fn promtool() -> Result<PathBuf> {
    let directory = cache_dir().join("prometheus");
    if !directory.exists() {
        unpack(|| Ok(vec!["prometheus".into()]), &directory)?;
    }
    Ok(directory.join("usr/bin/promtool"))
}
