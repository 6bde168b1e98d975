//! Builds and runs the programs of the page for newcomers, outside the workspace and as they are pasted.

use std::{env, fs, process};

use anyhow::{Context, Result, ensure};

use crate::host::{Run, as_root, cargo, step, target_dir, workspace};

const PAGE: &str = "docs/first-program.md";

/// Where the page expects the clone.
const CLONE: &str = "../quicstamp";

pub(crate) fn run() -> Result<()> {
    step(&format!("following {PAGE}"));
    let page = fs::read_to_string(PAGE)?;
    let blocks = |kind: &str| {
        let blocks =
            page.split("```").filter_map(|block| block.strip_prefix(kind)?.split_once('\n'));
        Vec::from_iter(blocks.map(|(_, code)| code))
    };
    let project = env::temp_dir().join(format!("quicstamp-newcomer-{}", process::id()));
    let target = target_dir().join("newcomer");
    let there = || {
        let mut command = cargo();
        command.current_dir(&project).env("CARGO_TARGET_DIR", &target);
        // The versions are the workspace's, which are at hand.
        command.env("CARGO_NET_OFFLINE", "true").env("CARGO_PROFILE_DEV_DEBUG", "false");
        command
    };
    let follow = || {
        there().args(["init", "--quiet", "--vcs=none", "--name=stamps"]).run()?;
        fs::copy("Cargo.lock", project.join("Cargo.lock"))?;
        let commands = blocks("sh").concat();
        for line in commands.lines().filter_map(|line| line.strip_prefix("cargo add ")) {
            let words =
                line.split(' ').map(|word| word.replace(CLONE, &workspace().to_string_lossy()));
            there().args(["add", "--quiet"]).args(words).run()?;
        }
        fs::create_dir(project.join("src/bin"))?;
        for (name, code) in ["server", "sender"].into_iter().zip(blocks("rust")) {
            fs::write(project.join(format!("src/bin/{name}.rs")), code)?;
        }
        there().args(["build", "--quiet"]).run()?;

        let script = "ip link set lo up; timeout 60 \"$0/server\" &
            until [ -s cert.der ] || ! kill -0 $!; do sleep 0.1; done; timeout 60 \"$0/sender\"; kill $!";
        let mut both = as_root("unshare")?;
        both.args(["--net", "sh", "-c", script]).arg(target.join("debug")).current_dir(&project);
        let output = both.read().context("the programs did not run")?;
        ensure!(output.contains("ms in queues"), "the sender has printed {output:?}");
        Ok(())
    };
    fs::create_dir_all(&project)?;
    let result = follow();
    fs::remove_dir_all(&project)?;
    result
}
