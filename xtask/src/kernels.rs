//! Fetches the Debian kernels that the tests boot in QEMU.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{Run, cache_dir, unpack};

/// Each series, with the package that depends on its newest image in Debian 12.
const SERIES: [(&str, &str); 2] =
    [("6.1", "linux-image-cloud-amd64"), ("6.12", "linux-image-6.12-cloud-amd64")];

/// Returns a directory with each series unpacked under its number. None is installed.
pub(crate) fn fetch() -> Result<PathBuf> {
    let kernels = cache_dir().join("kernels");
    for (series, package) in SERIES {
        let directory = kernels.join(series);
        if !directory.exists() {
            unpack(|| newest_image(series, package), &directory)?;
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

fn newest_image(series: &str, package: &str) -> Result<String> {
    let dependencies =
        Command::new("apt-cache").args(["depends", package]).read().unwrap_or_default();
    let image = dependencies
        .split_whitespace()
        .find(|word| word.starts_with(&format!("linux-image-{series}.")));
    image.map(String::from).with_context(|| {
        format!("apt has no Linux {series}; the kernel tests need Debian 12 on x86-64")
    })
}
