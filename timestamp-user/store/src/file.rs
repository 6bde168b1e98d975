//! Small files that hold secrets or a browsing history.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Why a cache or a key file could not be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The system refused.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The file is not what it should be.
    #[error("{}: {problem}", path.display())]
    Invalid {
        /// The file.
        path: PathBuf,
        /// What is wrong, and the cure.
        problem: String,
    },
}

impl FileError {
    pub(crate) fn invalid(path: &Path, problem: impl ToString) -> Self {
        Self::Invalid { path: path.into(), problem: problem.to_string() }
    }

    pub(crate) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.into(), cause }
    }

    pub(crate) fn is_missing(&self) -> bool {
        matches!(self, Self::Io { cause, .. } if cause.kind() == io::ErrorKind::NotFound)
    }
}

/// Reads a regular file of at most `limit` bytes. Anything else might never end.
pub(crate) fn read(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let failed = FileError::io("read", path);
    if !fs::metadata(path).map_err(&failed)?.is_file() {
        return Err(failed(io::Error::other("it is no regular file")));
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(failed)?;
    if bytes.len() as u64 > limit {
        return Err(FileError::invalid(path, format!("it has over {limit} bytes")));
    }
    Ok(bytes)
}

/// Whether every user has some access to the file.
#[cfg(unix)]
pub(crate) fn is_open_to_all(path: &Path) -> bool {
    use std::os::unix::fs::PermissionsExt;

    fs::metadata(path).is_ok_and(|found| found.permissions().mode() & 0o007 != 0)
}

/// Access lists are not read.
#[cfg(not(unix))]
pub(crate) fn is_open_to_all(_: &Path) -> bool {
    false
}

/// Writes the bytes that `change` makes of the file, which keeps its readers. The old content or the
/// new is left, whenever this is interrupted.
///
/// `change` is told whether the file exists. No other update comes between its read and the write.
pub(crate) fn update<T>(
    path: &Path,
    change: impl Fn(bool) -> Result<(Vec<u8>, T), FileError>,
) -> Result<T, FileError> {
    rewrite(path, true, change)
}

/// The same, but only the owner may read the new content.
pub(crate) fn update_private<T>(
    path: &Path,
    change: impl Fn(bool) -> Result<(Vec<u8>, T), FileError>,
) -> Result<T, FileError> {
    rewrite(path, false, change)
}

fn rewrite<T>(
    path: &Path,
    keeps_readers: bool,
    change: impl Fn(bool) -> Result<(Vec<u8>, T), FileError>,
) -> Result<T, FileError> {
    let failed = FileError::io("write", path);
    let target = follow(path).map_err(&failed)?;
    loop {
        let old = match fs::metadata(&target) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            found => Some(found.map_err(FileError::io("read", path))?),
        };
        let is_file = old.as_ref().is_some_and(Metadata::is_file);
        let _lock =
            is_file.then(|| lock(&target)).transpose().map_err(FileError::io("lock", path))?;
        let (bytes, result) = change(old.is_some())?;
        let new =
            draft(&target, &bytes, old.as_ref().filter(|_| keeps_readers)).map_err(&failed)?;
        match if old.is_some() { new.persist(&target) } else { new.persist_noclobber(&target) } {
            Ok(_) => return Ok(result),
            // Another update has made the file meanwhile.
            Err(refusal)
                if old.is_none() && refusal.error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(refusal) => return Err(failed(refusal.error)),
        }
    }
}

/// The lock is on the file itself, so only its readers can hold an update up.
#[cfg(unix)]
fn lock(path: &Path) -> io::Result<File> {
    use std::os::unix::fs::MetadataExt;

    loop {
        // NFS locks only what is open for writing.
        let file = File::options().write(true).open(path).or_else(|_| File::open(path))?;
        file.lock()?;
        // Whoever had the lock may have put another file in its place.
        if file.metadata()?.ino() == fs::metadata(path)?.ino() {
            return Ok(file);
        }
    }
}

/// A lock would keep the update itself from reading the file.
#[cfg(not(unix))]
fn lock(_: &Path) -> io::Result<()> {
    Ok(())
}

/// Where links lead, whether or not a file is there yet. They must still lead to it afterwards.
fn follow(path: &Path) -> io::Result<PathBuf> {
    const MAX_LINKS: usize = 40;
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        match fs::read_link(&path) {
            Ok(target) => path.set_file_name(target),
            Err(_) => return Ok(path),
        }
    }
    Err(io::Error::other("its links go in a circle"))
}

/// A new file beside `path`, for the readers of the `old` one, or else for the owner.
fn draft(path: &Path, bytes: &[u8], old: Option<&Metadata>) -> io::Result<NamedTempFile> {
    let mut new = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    if let Some(old) = old {
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            fchown(&new, Some(old.uid()), Some(old.gid()))?;
        }
        new.as_file().set_permissions(old.permissions())?;
    }
    new.write_all(bytes)?;
    new.as_file().sync_all().map(|()| new)
}
