//! Builds, tests and measures quicstamp. Each task installs what it lacks.

mod c_library;
mod ebpf;
mod elsewhere;
mod fuzz;
mod host;
mod kernels;
mod newcomer;
mod newest;
mod package;
mod released;
mod test;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::Result;
use clap::Parser;

use crate::host::{Run, as_root, cargo, step, target_dir};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build quicstamp and run its demo
    Demo {
        /// Passed on to `quicstamp demo`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Run the formatter, the lints, rustdoc and every test
    Test {
        /// Run only the tests whose names contain this, and no lints
        filter: Option<String>,
    },
    /// Check the binding on aws-lc-rs, and for Windows, macOS and 32-bit Linux; `test` does all but macOS
    Elsewhere,
    /// Run the benchmarks and print their ratios
    Bench {
        /// Run only these groups; `links` also takes `--plot FILE`, and `traces` `--trace FILE`
        #[arg(allow_hyphen_values = true)]
        groups: Vec<String>,
    },
    /// Compare the binding with the plain stacks on seeded applications
    Differential {
        /// `--draws COUNT` and `--seed FIRST`
        #[arg(allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Run the differential test on the newest quinn and noq, and leave Cargo.lock as it is
    Newest,
    /// Fuzz each parser
    Fuzz {
        /// Fuzz only these
        targets: Vec<String>,
        /// For each target
        #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
        seconds: u32,
    },
    /// Churn connections, kill the daemon and flap the link, and watch for wrong stamps and leaks
    Soak {
        #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
        minutes: u32,
    },
    /// Build and run the programs of docs/first-program.md, outside the workspace
    Newcomer,
    /// Build the Debian package
    Package,
    /// Build the C library into target/release/c, with its header and its pkg-config file
    CLibrary,
    /// Rebuild the checked-in XDP object
    BuildEbpf,
}

fn main() -> ExitCode {
    let result = run(Task::parse()).inspect_err(|error| eprintln!("error: {error:#}"));
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(task: Task) -> Result<()> {
    std::env::set_current_dir(host::workspace())?;
    match task {
        Task::Demo { args } => {
            let mut demo = as_root(target_dir().join("release/quicstamp"))?;
            build_release(&["--package", "quicstamp"])?;
            step("running the demo");
            demo.arg("demo").args(args).run()
        }
        Task::Test { filter } => test::run(filter.as_deref()),
        Task::Elsewhere => elsewhere::prepare().and_then(|()| {
            elsewhere::run(&[elsewhere::WINDOWS, elsewhere::MACOS, elsewhere::LINUX_32])
        }),
        Task::Bench { groups } => {
            let runs = |name: &str| groups.is_empty() || groups.iter().any(|group| group == name);
            if released::GROUPS.into_iter().any(runs) {
                released::build()?;
            }
            if runs("profile") {
                host::install(&["linux-perf"])?;
            }
            let tools = runs("hardware").then(kernels::prepare).transpose()?;
            run_optimised("bench", &groups, tools.as_ref().map_or(&[], |tools| tools))
        }
        Task::Differential { args } => {
            build_release(&["--package", "quicstamp-differential"])?;
            Command::new(target_dir().join("release/quicstamp-differential")).args(args).run()
        }
        Task::Newest => newest::run(),
        Task::Soak { minutes } => run_optimised("soak", &[minutes.to_string()], &[]),
        Task::Fuzz { targets, seconds } => fuzz::run(&targets, seconds),
        Task::CLibrary => {
            build_release(&["--package", "quicstamp-c"])?;
            let built = target_dir().join("release");
            c_library::install(&built, &built.join("c"))?;
            step(&format!("wrote {}", built.join("c").display()));
            Ok(())
        }
        Task::Package => {
            build_release(&["--package", "quicstamp", "--package", "quicstamp-c"])?;
            package::build(&target_dir().join("release/quicstamp")).map(drop)
        }
        Task::Newcomer => newcomer::run(),
        Task::BuildEbpf => ebpf::update(),
    }
}

fn run_optimised(binary: &str, args: &[String], tools: &[(&str, PathBuf)]) -> Result<()> {
    let mut command = as_root("env")?;
    command.args(test::variables(tools)).arg(target_dir().join("release").join(binary));
    host::install(&["ethtool", "iproute2"])?;
    build_release(&["--package", "quicstamp", "--package", "quicstamp-tests"])?;
    step(&format!("running {binary}"));
    command.args(args).run()
}

fn build_release(packages: &[&str]) -> Result<()> {
    step("building with optimisation");
    cargo().args(["build", "--release", "--locked"]).args(packages).run()
}
