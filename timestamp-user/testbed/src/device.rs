//! Offload settings of a device in the calling thread's network namespace.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use quicstamp_daemon::ethtool::{self, Offload};
use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

fn index(device: &str) -> Result<u32> {
    nix::net::if_::if_nametoindex(device).with_context(|| format!("there is no {device}"))
}

pub(crate) fn set_gro(device: &str, on: bool) -> Result<()> {
    ethtool::set_offload(index(device)?, Offload::Gro, on).context("cannot set GRO")
}

pub(crate) fn turn_tso_off(device: &str) -> Result<()> {
    match ethtool::set_offload(index(device)?, Offload::Tso, false) {
        // An XDP program on a veth's peer has taken the feature away altogether.
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
        result => result.context("cannot turn TSO off"),
    }
}

pub(crate) fn set_gro_flush_timeout(device: &str, timeout: Duration) -> Result<()> {
    let write = || {
        // `/sys` shows the namespace that mounted it. This mount is attached to no directory.
        let context = fsopen("sysfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        let sysfs = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        let path = format!("class/net/{device}/gro_flush_timeout");
        let file = openat(&sysfs, path, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())?;
        File::from(file).write_all(timeout.as_nanos().to_string().as_bytes())
    };
    write().context("cannot set gro_flush_timeout")
}
