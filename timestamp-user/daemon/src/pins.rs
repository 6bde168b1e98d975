//! Keeps links and rings on a BPF file system, so that stamping outlives the daemon.
//!
//! A link holds its program, and that the maps which lead to the rings. So nothing else needs a
//! pin, and a new daemon is free to bring a different program with different maps.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::Error;
use crate::sys::bpf;

/// What is pinned. A pin's name is its kind's prefix and a number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    /// By the index of the interface.
    Link,
    /// By the listener's number. The rings carry their own version.
    Rings,
}

impl Kind {
    const fn prefix(self) -> &'static str {
        match self {
            Self::Link => "link-",
            Self::Rings => "rings-",
        }
    }
}

/// A directory of pins that this process has to itself, or none, in which case nothing is pinned.
#[derive(Debug, Default)]
pub(crate) struct Pins(Option<Directory>);

#[derive(Debug)]
struct Directory {
    path: PathBuf,
    /// Whether a daemon made it, and so may remove it.
    ours: bool,
    _lock: File,
}

impl Pins {
    /// Opens or makes the directory. If it cannot hold pins, this warns and pins nothing.
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        match Self::try_open(path) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(Error::PinsInUse(path.into()))
            }
            Err(error) => {
                let path = path.display();
                log::warn!("running unpinned, so stamping ends with this process: {path}: {error}");
                Ok(Self(None))
            }
            Ok(pins) => Ok(pins),
        }
    }

    pub(crate) fn try_open(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(&path);
        if rustix::fs::statfs(existing)?.f_type as u32 != libc::BPF_FS_MAGIC as u32 {
            return Err(io::Error::other(
                "not on a BPF file system; mount one with `mount -t bpf bpf /sys/fs/bpf`",
            ));
        }
        let is_new = existing != path;
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        let lock = File::open(&path)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        })?;
        let ours = is_new || numbers(&path, Kind::Link).next().is_some();
        Ok(Self(Some(Directory { path, ours, _lock: lock })))
    }

    pub(crate) fn directory(&self) -> Option<&Path> {
        self.0.as_ref().map(|directory| directory.path.as_path())
    }

    fn path(&self, kind: Kind, number: u32) -> Option<PathBuf> {
        Some(self.directory()?.join(format!("{}{number}", kind.prefix())))
    }

    /// What an earlier daemon left.
    pub(crate) fn list(&self, kind: Kind) -> Vec<(u32, OwnedFd)> {
        let numbers = self.directory().into_iter().flat_map(|path| numbers(path, kind));
        numbers
            .filter_map(|number| Some((number, bpf::open_pin(&self.path(kind, number)?).ok()?)))
            .collect()
    }

    /// Pins `object`, unless it is the one that is pinned already.
    pub(crate) fn add(&self, kind: Kind, number: u32, object: BorrowedFd<'_>) {
        if let Some(path) = self.path(kind, number).filter(|path| !path.exists())
            && let Err(error) = bpf::pin(object, &path)
        {
            log::warn!("cannot pin {}, so it ends with this process: {error}", path.display());
        }
    }

    pub(crate) fn remove(&self, kind: Kind, number: u32) {
        if let Some(path) = self.path(kind, number)
            && let Err(error) = fs::remove_file(&path)
            && error.kind() != io::ErrorKind::NotFound
        {
            log::warn!("cannot remove {}: {error}", path.display());
        }
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if self.ours {
            // This fails, as it should, while pins remain.
            let _ = fs::remove_dir(&self.path);
        }
    }
}

fn numbers(directory: &Path, kind: Kind) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(move |entry| {
        entry.file_name().to_str()?.strip_prefix(kind.prefix())?.parse().ok()
    })
}
