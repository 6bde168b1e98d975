//! Runs commands on this machine, becomes root, and installs tools.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

pub(crate) fn step(what: &str) {
    eprintln!("==> {what}");
}

pub(crate) fn workspace() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

pub(crate) fn target_dir() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Where tools that no distribution packages are kept, for all checkouts of this user.
pub(crate) fn cache_dir() -> PathBuf {
    env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .unwrap_or_else(target_dir)
        .join("quicstamp")
}

pub(crate) fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    // `cargo run` has set these for this task. Build scripts watch them, and would build again.
    for (name, _) in env::vars_os() {
        let starts_with = |prefix: &str| name.as_encoded_bytes().starts_with(prefix.as_bytes());
        if starts_with("CARGO_PKG_") || starts_with("CARGO_MANIFEST_") {
            command.env_remove(name);
        }
    }
    command
}

pub(crate) trait Run {
    /// Runs the command, and fails if it does.
    fn run(&mut self) -> Result<()>;
    /// What the command prints, if it exists and succeeds.
    fn read(&mut self) -> Option<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let program = self.get_program().display().to_string();
        let status = self.status().with_context(|| format!("cannot start {program}"))?;
        let args: Vec<_> = self.get_args().map(OsStr::to_string_lossy).collect();
        ensure!(status.success(), "`{program} {}` failed ({status})", args.join(" "));
        Ok(())
    }

    fn read(&mut self) -> Option<String> {
        let output = self.stderr(Stdio::null()).output().ok()?;
        let text = String::from_utf8_lossy(&output.stdout);
        output.status.success().then(|| text.trim().to_owned())
    }
}

/// The words to put before a command so that it runs as root.
pub(crate) fn root_prefix() -> Result<&'static [&'static str]> {
    if rustix::process::geteuid().is_root() {
        return Ok(&[]);
    }
    step("asking sudo for root, which network namespaces and BPF need");
    if Command::new("sudo").arg("true").run().is_err() {
        bail!("this task needs root; run it as root, or as a user who may use sudo");
    }
    Ok(&["sudo"])
}

pub(crate) fn as_root(program: impl AsRef<OsStr>) -> Result<Command> {
    let mut words = root_prefix()?.iter().map(OsStr::new).chain([program.as_ref()]);
    let mut command = Command::new(words.next().unwrap_or(program.as_ref()));
    command.args(words);
    Ok(command)
}

/// Installs those of Debian's `packages` that are missing.
pub(crate) fn install(packages: &[&str]) -> Result<()> {
    let is_installed = |package: &str| {
        let mut query = Command::new("dpkg-query");
        query.args(["--show", "--showformat=${db:Status-Status}", package]);
        query.read().is_some_and(|status| status == "installed")
    };
    let missing: Vec<_> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    ensure!(
        Command::new("apt-get").arg("--version").read().is_some(),
        "this task needs Debian's packages {names}, and there is no apt-get; \
         run it on Debian, or in a Debian virtual machine"
    );
    step(&format!("installing {names}"));
    as_root("apt-get")?.args(["update", "--quiet"]).run()?;
    as_root("env")?
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "--quiet", "--yes"])
        .arg("--no-install-recommends")
        .args(missing)
        .run()
}

/// Unpacks Debian packages into the new `directory`, without installing them. Their names may depend
/// on the package lists, which are fresh when `names` is called.
pub(crate) fn unpack(names: impl FnOnce() -> Result<Vec<String>>, directory: &Path) -> Result<()> {
    as_root("apt-get")?.args(["update", "--quiet"]).run()?;
    let names = names()?;
    step(&format!("fetching {}", names.join(" ")));
    let partial = directory.with_file_name("partial");
    let _ = fs::remove_dir_all(&partial);
    fs::create_dir_all(&partial)?;
    Command::new("apt-get")
        .args(["download", "--quiet"])
        .args(names)
        .current_dir(&partial)
        .run()?;
    for archive in fs::read_dir(&partial)?.collect::<Result<Vec<_>, _>>()? {
        Command::new("dpkg-deb").arg("--extract").args([&archive.path(), &partial]).run()?;
        fs::remove_file(archive.path())?;
    }
    Ok(fs::rename(partial, directory)?)
}
