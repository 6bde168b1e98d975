//! Keeps links and rings on a BPF file system, so that stamping outlives the daemon.
//!
//! A link holds its program, and that the maps which lead to the rings. So those need no
//! pin, and a new daemon is free to bring a different program with different maps.

mod owner;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use crate::Error;
use crate::host::Devices;
use crate::sys::{self, bpf};

/// What is pinned. A pin's name is its kind's prefix and a number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    /// By the index of the interface: the XDP link.
    Link,
    /// By the same: that link again, if `auto` has found it harmless.
    Chosen,
    /// By the same: the links to the two tracepoints.
    Receive,
    Fragments,
    /// By the same: what the driver has turned off, with its own version.
    Offloads,
    /// By a network namespace's cookie. See [`owner`].
    Namespace,
    /// By the cookie of a socket that has joined a listener: that one's rings again.
    Socket,
    /// By the listener's number. The rings carry their own version.
    Rings,
    /// By the index of the interface: the setting to restore, with its own version.
    Nic,
    /// By the same: the links to the two kernel functions that step a NIC's clock.
    Set,
    Shift,
}

impl Kind {
    /// All but [`Namespace`](Self::Namespace), which only says whose they are.
    pub(crate) const CONTENT: [Self; 10] = [
        Self::Link,
        Self::Chosen,
        Self::Receive,
        Self::Fragments,
        Self::Offloads,
        Self::Nic,
        Self::Set,
        Self::Shift,
        Self::Socket,
        Self::Rings,
    ];

    const fn prefix(self) -> &'static str {
        match self {
            Self::Link => "link-",
            Self::Chosen => "chosen-",
            Self::Receive => "receive-",
            Self::Fragments => "fragments-",
            Self::Offloads => "offloads-",
            Self::Namespace => "namespace-",
            Self::Socket => "socket-",
            Self::Rings => "rings-",
            Self::Nic => "nic-",
            Self::Set => "set-",
            Self::Shift => "shift-",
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
    /// Absent if the directory is only looked at.
    claim: Option<Claim>,
}

#[derive(Debug)]
struct Claim {
    /// Whether a daemon made the directory, and so may remove it.
    ours: bool,
    _lock: File,
}

impl Pins {
    /// Opens or makes the directory. If it cannot hold pins, nothing is pinned.
    pub(crate) fn open(path: &Path, devices: &Devices) -> Result<Self, Error> {
        let claim = || {
            let (path, is_new) = check(path)?;
            DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
            let lock = lock(&path)?;
            let ours = is_new || has_content(&path);
            Ok(Some(Directory { path, claim: Some(Claim { ours, _lock: lock }) }))
        };
        let pins = Self::from(path, claim(), devices)?;
        Ok(match pins.mark() {
            Ok(()) => pins,
            Err(error) => Self::unpinned(path, &error),
        })
    }

    /// Finds what [`open`](Self::open) would, and changes nothing.
    pub(crate) fn look(path: &Path, devices: &Devices) -> Result<Self, Error> {
        let look = || match check(path)? {
            (_, true) => Ok(None),
            (path, false) => lock(&path).map(|_| Some(Directory { path, claim: None })),
        };
        Self::from(path, look(), devices)
    }

    /// Opens the directory if it exists and can hold pins.
    pub(crate) fn existing(path: &Path, devices: &Devices) -> Result<Option<Self>, Error> {
        let exists = path.try_exists().map_err(Error::system("look for pins"))?;
        let pins = exists.then(|| Self::open(path, devices)).transpose()?;
        Ok(pins.filter(|pins| pins.directory.is_some()))
    }

    fn from(
        path: &Path,
        directory: io::Result<Option<Directory>>,
        devices: &Devices,
    ) -> Result<Self, Error> {
        let pins = match directory {
            Ok(directory) => Self { directory, why_unpinned: None },
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                return Err(Error::PinsInUse(path.into()));
            }
            Err(error) => return Ok(Self::unpinned(path, &error)),
        };
        for kind in Kind::CONTENT.into_iter().chain([Kind::Namespace]) {
            for path in pins.numbers(kind).filter_map(|number| pins.path(kind, number)) {
                bpf::open_pin(&path).map_err(|cause| Error::UnreadablePin { path, cause })?;
            }
        }
        if pins.is_foreign(devices)? { Err(Error::ForeignPins(path.into())) } else { Ok(pins) }
    }

    fn unpinned(path: &Path, why: &io::Error) -> Self {
        Self { directory: None, why_unpinned: Some(format!("{}: {why}", path.display())) }
    }

    fn is_foreign(&self, devices: &Devices) -> Result<bool, Error> {
        let own = sys::own_namespace().map_err(Error::system("name the network namespace"))?;
        let has_other_owner = self.numbers(Kind::Namespace).any(|cookie| {
            cookie != own && self.get(Kind::Namespace, cookie).is_some_and(owner::is_alive)
        });
        // The first release named no owner, but its links tell.
        let is_elsewhere = |(_, link): &(u32, OwnedFd)| match bpf::link_info(link.as_fd()) {
            Ok((id, Some(index))) => {
                !devices.0.get(&index).is_some_and(|ours| ours.has_program(id))
            }
            _ => false,
        };
        Ok((has_other_owner && self.directory().is_some_and(has_content))
            || self.list(Kind::Link).iter().any(is_elsewhere))
    }

    /// Makes this namespace the owner, which also proves that pinning works.
    fn mark(&self) -> io::Result<()> {
        let Some(path) = self.path(Kind::Namespace, sys::own_namespace()?) else {
            return Ok(());
        };
        self.remove_all(Kind::Namespace);
        bpf::pin(owner::mark()?.fd().as_fd(), &path)
    }

    pub(crate) fn why_unpinned(&self) -> Option<&str> {
        self.why_unpinned.as_deref()
    }

    pub(crate) fn directory(&self) -> Option<&Path> {
        self.directory.as_ref().map(|directory| directory.path.as_path())
    }

    fn path(&self, kind: Kind, number: impl Into<u64>) -> Option<PathBuf> {
        Some(self.directory()?.join(format!("{}{}", kind.prefix(), number.into())))
    }

    pub(crate) fn numbers(&self, kind: Kind) -> impl Iterator<Item = u64> {
        self.directory().into_iter().flat_map(move |path| numbers(path, kind))
    }

    /// What an earlier daemon left.
    pub(crate) fn list<N: TryFrom<u64>>(&self, kind: Kind) -> Vec<(N, OwnedFd)> {
        let open = |number: u64| Some((number.try_into().ok()?, self.get(kind, number)?));
        self.numbers(kind).filter_map(open).collect()
    }

    pub(crate) fn get(&self, kind: Kind, number: impl Into<u64>) -> Option<OwnedFd> {
        bpf::open_pin(&self.path(kind, number)?).ok()
    }

    /// Pins `object`, unless it was adopted from that pin, and tells whether it is pinned now.
    pub(crate) fn add(&self, kind: Kind, number: impl Into<u64>, object: BorrowedFd<'_>) -> bool {
        let Some(path) = self.path(kind, number) else {
            return false;
        };
        let warn = |error: &io::Error| {
            log::warn!("cannot pin {}, so it ends with this process: {error}", path.display())
        };
        path.exists() || bpf::pin(object, &path).inspect_err(warn).is_ok()
    }

    pub(crate) fn remove_all(&self, kind: Kind) {
        Vec::from_iter(self.numbers(kind)).into_iter().for_each(|number| self.remove(kind, number));
    }

    pub(crate) fn remove(&self, kind: Kind, number: impl Into<u64>) {
        if let Some(path) = self.path(kind, number)
            && let Err(error) = fs::remove_file(&path)
            && error.kind() != io::ErrorKind::NotFound
        {
            log::warn!("cannot remove {}: {error}", path.display());
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        if let Some(Directory { path, claim: Some(claim) }) = &self.directory
            && !has_content(path)
        {
            self.remove_all(Kind::Namespace);
            if claim.ours {
                let _ = fs::remove_dir(path);
            }
        }
    }
}

/// Fails unless this process could pin at `path`. Returns it whole, and whether it has to be made.
fn check(path: &Path) -> io::Result<(PathBuf, bool)> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(&path);
    if rustix::fs::statfs(existing)?.f_type as u32 != libc::BPF_FS_MAGIC as u32 {
        return Err(io::Error::other(
            "not on a BPF file system; mount one with `mount -t bpf bpf /sys/fs/bpf`",
        ));
    }
    accessat(CWD, existing, Access::WRITE_OK, AtFlags::EACCESS)?;
    let is_new = existing != path;
    Ok((path, is_new))
}

fn lock(directory: &Path) -> io::Result<File> {
    let lock = File::open(directory)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::ErrorKind::WouldBlock.into(),
        TryLockError::Error(error) => error,
    })?;
    Ok(lock)
}

fn has_content(directory: &Path) -> bool {
    Kind::CONTENT.into_iter().any(|kind| numbers(directory, kind).next().is_some())
}

fn numbers(directory: &Path, kind: Kind) -> impl Iterator<Item = u64> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(move |entry| {
        entry.file_name().to_str()?.strip_prefix(kind.prefix())?.parse().ok()
    })
}
