//! Fetches the Debian kernels that the tests boot in QEMU, and builds the test driver.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{Run, cache_dir, install, step, target_dir, unpack};

/// Each series, with the package that depends on its newest image in Debian 12.
const SERIES: [(&str, &str); 2] =
    [("6.1", "linux-image-cloud-amd64"), ("6.12", "linux-image-6.12-cloud-amd64")];

/// The series that the test driver is written for.
const DRIVER_SERIES: &str = "6.12";

const PACKAGES: [&str; 8] =
    ["busybox-static", "cpio", "gcc-12", "kmod", "libelf1", "make", "qemu-system-x86", "xz-utils"];

/// Gets all that a virtual machine needs, and returns it by the names that the tests use.
pub(crate) fn prepare() -> Result<[(&'static str, PathBuf); 2]> {
    install(&PACKAGES)?;
    let kernels = fetch()?;
    Ok([("DRIVER", build_driver(&kernels.join(DRIVER_SERIES))?), ("KERNELS", kernels)])
}

/// Returns a directory with each series unpacked under its number. None is installed.
fn fetch() -> Result<PathBuf> {
    let kernels = cache_dir().join("kernels");
    for (series, package) in SERIES {
        let directory = kernels.join(series);
        if !directory.join(if series == DRIVER_SERIES { "usr/src" } else { "boot" }).exists() {
            let _ = fs::remove_dir_all(&directory);
            unpack(|| newest_packages(series, package), &directory)?;
        }
        if !directory.join("lib").exists() {
            std::os::unix::fs::symlink("usr/lib", directory.join("lib"))?;
        }
        for modules in fs::read_dir(directory.join("lib/modules"))? {
            let modules = modules?;
            if !modules.path().join("modules.dep").exists() {
                Command::new("/sbin/depmod")
                    .arg("--basedir")
                    .arg(&directory)
                    .arg(modules.file_name())
                    .run()?;
            }
        }
    }
    Ok(kernels)
}

fn newest_packages(series: &str, package: &str) -> Result<Vec<String>> {
    let dependencies =
        Command::new("apt-cache").args(["depends", package]).read().unwrap_or_default();
    let image = dependencies
        .split_whitespace()
        .find(|word| word.starts_with(&format!("linux-image-{series}.")));
    let image = image.with_context(|| {
        format!("apt has no Linux {series}; the kernel tests need Debian 12 on x86-64")
    })?;
    let mut packages = vec![image.to_owned()];
    if series == DRIVER_SERIES {
        let version = image.trim_start_matches("linux-image-").trim_end_matches("-cloud-amd64");
        packages.extend([
            format!("linux-headers-{version}-cloud-amd64"),
            format!("linux-headers-{version}-common"),
            format!("linux-kbuild-{version}"),
        ]);
    }
    Ok(packages)
}

/// Builds it against the headers that are unpacked in `kernel`, and returns the module's path.
fn build_driver(kernel: &Path) -> Result<PathBuf> {
    let headers = |suffix: &str| {
        let entries = fs::read_dir(kernel.join("usr/src"))?.flatten().map(|entry| entry.path());
        let mut found = entries.filter(|path| path.to_string_lossy().ends_with(suffix));
        found.next().context("the kernel's headers are incomplete")
    };
    let (own, common) = (headers("-cloud-amd64")?, headers("-common")?);
    // Debian's names the place where the headers would be installed.
    fs::write(own.join("Makefile"), format!("include {}/Makefile\n", common.display()))?;
    // With this the build would add BTF, which takes another tool.
    let _ = fs::remove_file(own.join("vmlinux"));

    let directory = target_dir().join("driver");
    fs::create_dir_all(&directory)?;
    for name in ["Kbuild", "clocknic.c"] {
        let (source, copy) =
            (fs::read(Path::new("tests/driver").join(name))?, directory.join(name));
        if !fs::read(&copy).is_ok_and(|last| last == source) {
            fs::write(copy, source)?;
        }
    }
    step("building the test driver");
    let mut make = Command::new("make");
    make.arg("--silent").arg("--directory").arg(own).arg(format!("M={}", directory.display()));
    make.arg("modules").run()?;
    Ok(directory.join("clocknic.ko"))
}
