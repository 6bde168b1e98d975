//! Keeps links and rings on a BPF file system, so that stamping outlives the daemon.
//!
//! A link holds its program, and that the maps which lead to the rings. So those need no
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
    /// By the index of the interface: the setting to restore, with its own version.
    Nic,
}

impl Kind {
    const fn prefix(self) -> &'static str {
        match self {
            Self::Link => "link-",
            Self::Rings => "rings-",
            Self::Nic => "nic-",
        }
    }
}

/// A directory of pins that this process has to itself, or none, in which case nothing is pinned.
#[derive(Debug, Default)]
pub(crate) struct Pins {
    directory: Option<Directory>,
    /// Why there is none although one was asked for.
    why_unpinned: Option<String>,
}

#[derive(Debug)]
struct Directory {
    path: PathBuf,
    /// Whether a daemon made it, and so may remove it.
    ours: bool,
    _lock: File,
}

impl Pins {
    /// Opens or makes the directory. If it cannot hold pins, nothing is pinned.
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        match Directory::open(path) {
            Ok(directory) => Ok(Self { directory: Some(directory), why_unpinned: None }),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(Error::PinsInUse(path.into()))
            }
            Err(error) => Ok(Self {
                directory: None,
                why_unpinned: Some(format!("{}: {error}", path.display())),
            }),
        }
    }

    /// Opens the directory if it exists and can hold pins.
    pub(crate) fn existing(path: &Path) -> Result<Option<Self>, Error> {
        let exists = path.try_exists().map_err(Error::system("look for pins"))?;
        Ok(exists.then(|| Self::open(path)).transpose()?.filter(|pins| pins.directory.is_some()))
    }

    pub(crate) fn why_unpinned(&self) -> Option<&str> {
        self.why_unpinned.as_deref()
    }

    pub(crate) fn directory(&self) -> Option<&Path> {
        self.directory.as_ref().map(|directory| directory.path.as_path())
    }

    fn path(&self, kind: Kind, number: u32) -> Option<PathBuf> {
        Some(self.directory()?.join(format!("{}{number}", kind.prefix())))
    }

    /// What an earlier daemon left.
    pub(crate) fn list(&self, kind: Kind) -> Vec<(u32, OwnedFd)> {
        let numbers = self.directory().into_iter().flat_map(|path| numbers(path, kind));
        numbers.filter_map(|number| Some((number, self.get(kind, number)?))).collect()
    }

    pub(crate) fn get(&self, kind: Kind, number: u32) -> Option<OwnedFd> {
        bpf::open_pin(&self.path(kind, number)?).ok()
    }

    /// Pins `object`, unless it was adopted from that pin, and tells whether it is pinned now.
    pub(crate) fn add(&self, kind: Kind, number: u32, object: BorrowedFd<'_>) -> bool {
        let Some(path) = self.path(kind, number) else {
            return false;
        };
        let warn = |error: &io::Error| {
            log::warn!("cannot pin {}, so it ends with this process: {error}", path.display())
        };
        path.exists() || bpf::pin(object, &path).inspect_err(warn).is_ok()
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

impl Directory {
    fn open(path: &Path) -> io::Result<Self> {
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
        Ok(Self { path, ours, _lock: lock })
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
