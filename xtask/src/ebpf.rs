//! Compiles the XDP program, and keeps the checked-in object in step with its sources.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::host::{Run, cache_dir, cargo, install, step, target_dir, workspace};

pub(crate) const OBJECT: &str = "timestamp-user/daemon/bpf/quicstamp.o";
/// Compilers differ in their output, so staleness is judged by a digest of the inputs.
const DIGEST: &str = "timestamp-user/daemon/bpf/sources.sha256";
const SOURCES: [&str; 2] = ["common/src", "timestamp-ebpf/src"];

const TARGET: &str = "bpfel-unknown-none";
const LINKER: &str = "bpf-linker@0.13.0";
const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";

/// A Rust compiler that has `core` for the BPF target.
pub(crate) enum Toolchain {
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
    /// Debian's compiler, which packages `core`.
    Debian,
}

impl Toolchain {
    /// Finds a toolchain or installs one, with the linker.
    pub(crate) fn get() -> Result<Self> {
        install(&["llvm-22-dev"])?;
        if !linker().exists() {
            step("installing bpf-linker, which takes a few minutes");
            cargo()
                .args(["install", LINKER, "--locked", "--no-default-features"])
                .args(["--features", "llvm-22", "--root"])
                .arg(cache_dir().join(LINKER))
                .env("PATH", path_with(LLVM_BIN)?)
                .run()?;
        }
        let nightly = |args: &[&str]| Command::new("rustup").args(args).read().unwrap_or_default();
        let components = nightly(&["component", "list", "--installed", "--toolchain", "nightly"]);
        // The linker reads the bitcode of its own LLVM and of older ones.
        if ["rust-src", "clippy"].iter().all(|name| components.contains(name))
            && nightly(&["run", "nightly", "rustc", "-vV"]).contains("LLVM version: 22.")
        {
            return Ok(Self::Nightly);
        }
        install(&["rustc-web", "libstd-rust-web-dev-bpf", "rust-web-clippy"])?;
        Ok(Self::Debian)
    }

    /// A cargo command for the program, up to its own arguments.
    fn cargo(&self, subcommand: &str) -> Result<Command> {
        let (mut command, rustc) = match self {
            Self::Nightly => {
                let mut command = Command::new("rustup");
                command.args(["run", "nightly", "cargo", subcommand, "-Zbuild-std=core"]);
                let rustc =
                    Command::new("rustup").args(["which", "--toolchain=nightly", "rustc"]).read();
                (command, rustc.context("rustup has no nightly rustc")?)
            }
            Self::Debian => {
                // Debian's clippy must be called by path: cargo would find rustup's first.
                let mut command = match subcommand {
                    "clippy" => Command::new("/usr/bin/cargo-clippy"),
                    _ => cargo(),
                };
                command.arg(subcommand).env("RUSTC_BOOTSTRAP", "1");
                command.env_remove("RUSTUP_HOME").env_remove("RUSTUP_TOOLCHAIN");
                (command, "/usr/bin/rustc".to_owned())
            }
        };
        command
            .args(["--locked", "--package", "quicstamp-ebpf", "--profile", "ebpf"])
            .args(["--target", TARGET, "--target-dir"])
            .arg(target_dir().join("bpf"))
            .env("CARGO_ENCODED_RUSTFLAGS", flags(&rustc)?.join("\x1f"))
            .env("RUSTC", rustc);
        Ok(command)
    }

    pub(crate) fn clippy(&self) -> Result<()> {
        self.cargo("clippy")?.args(["--", "--deny", "warnings"]).run()
    }

    /// Compiles the program, and returns the path of the stripped object.
    pub(crate) fn build(&self) -> Result<PathBuf> {
        step("compiling the XDP program");
        self.cargo("rustc")?.args(["--crate-type", "cdylib"]).run()?;
        let directory = target_dir().join("bpf").join(TARGET).join("ebpf");
        let object = directory.join("quicstamp.o");
        // The loader needs the symbols and the BTF that describes the maps, and no line tables.
        Command::new(Path::new(LLVM_BIN).join("llvm-objcopy"))
            .args(["--strip-debug", "--remove-section=.BTF.ext", "--remove-section=.rel.BTF.ext"])
            .args([&directory.join("libquicstamp_ebpf.so"), &object])
            .run()?;
        Ok(object)
    }
}

fn linker() -> PathBuf {
    cache_dir().join(LINKER).join("bin/bpf-linker")
}

fn path_with(directory: &str) -> Result<std::ffi::OsString> {
    let path = env::var_os("PATH").unwrap_or_default();
    Ok(env::join_paths([directory.into()].into_iter().chain(env::split_paths(&path)))?)
}

fn flags(rustc: &str) -> Result<Vec<String>> {
    let mut flags: Vec<String> = [
        // aya-ebpf wants an architecture for register layouts, which XDP never sees.
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Clink-arg=--btf",
        "-Ctarget-cpu=v3",
        // Headers sit at odd offsets, and x86-64 and arm64 load them in one instruction.
        "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
    ]
    .map(String::from)
    .into();
    flags.push(format!("-Clinker={}", linker().display()));

    // The object must name no path of the machine that built it.
    let sysroot =
        Command::new(rustc).arg("--print=sysroot").read().context("rustc has no sysroot")?;
    flags.push(format!("--remap-path-prefix={sysroot}=rust"));
    flags.push(format!("--remap-path-prefix={}=.", workspace().display()));
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo_home = cargo_home.or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = cargo_home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
    for registry in registries.into_iter().flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry?.path().display()));
    }
    Ok(flags)
}

/// Rebuilds the checked-in object.
pub(crate) fn update() -> Result<()> {
    let object = fs::read(Toolchain::get()?.build()?)?;
    fs::write(OBJECT, &object)?;
    fs::write(DIGEST, digest()?)?;
    step(&format!("wrote {OBJECT} ({} bytes)", object.len()));
    Ok(())
}

/// A digest of the object with all that goes into it.
fn digest() -> Result<String> {
    let mut files = vec![PathBuf::from(OBJECT)];
    let mut directories = Vec::from(SOURCES.map(PathBuf::from));
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(workspace().join(&directory))? {
            let entry = entry?;
            let list = if entry.file_type()?.is_dir() { &mut directories } else { &mut files };
            list.push(directory.join(entry.file_name()));
        }
    }
    files.retain(|file| !file.ends_with("tests.rs"));
    files.sort();

    let mut digest = Sha256::new();
    for file in files {
        digest.update(fs::read(workspace().join(file))?);
    }
    let lock = fs::read_to_string(workspace().join("Cargo.lock"))?;
    let linked = |package: &&str| package.starts_with("name = \"aya-") && package.contains("ebpf");
    for package in lock.split("[[package]]\n").filter(linked) {
        package.lines().take(2).for_each(|line| digest.update(line));
    }
    Ok(format!("{:x}\n", digest.finalize()))
}

pub(crate) fn ensure_current() -> Result<()> {
    ensure!(
        fs::read_to_string(workspace().join(DIGEST))? == digest()?,
        "{OBJECT} is stale; run `cargo xtask build-ebpf`"
    );
    Ok(())
}

#[test]
fn the_checked_in_object_is_current() {
    ensure_current().unwrap();
}
