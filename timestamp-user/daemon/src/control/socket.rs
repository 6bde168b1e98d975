//! The listening socket and its file.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use quicstamp_client::control::{self, Connection};
use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use tokio::net::UnixListener;

use crate::Error;

pub(crate) struct ControlSocket {
    pub(super) listener: UnixListener,
    _made: Made,
}

/// What was made on the file system, outermost first. It is removed on drop.
#[derive(Default)]
struct Made(Vec<PathBuf>);

impl Drop for Made {
    fn drop(&mut self) {
        for path in self.0.iter().rev() {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}

impl ControlSocket {
    /// Fails if `path` is taken by anything but a stale socket, or cannot be made. It changes nothing.
    pub(crate) fn check(path: &Path) -> Result<(), Error> {
        use quicstamp_client::Error::{Control, NoDaemon, StaleSocket};

        if fs::symlink_metadata(path).is_ok_and(|file| !file.file_type().is_socket()) {
            return Err(Error::NotASocket(path.into()));
        }
        match Connection::open(path) {
            Err(NoDaemon(_) | StaleSocket(_)) => {
                may_create(path).map_err(|cause| Error::Socket { path: path.into(), cause })
            }
            Err(Control { path, cause }) if cause.kind() != io::ErrorKind::WouldBlock => {
                Err(Error::Socket { path, cause })
            }
            _ => Err(Error::SocketInUse(path.into())),
        }
    }

    pub(crate) fn bind(path: &Path) -> Result<Self, Error> {
        Self::check(path)?;
        Self::listen(path).map_err(|cause| Error::Socket { path: path.into(), cause })
    }

    pub(crate) fn remove_if_stale(path: &Path) {
        if Self::check(path).is_ok() {
            let _ = fs::remove_file(path);
        }
    }

    fn listen(path: &Path) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        let address = control::address(path)?;
        let mut made = Made::default();
        if path.as_os_str().as_bytes().starts_with(b"@") {
            net::bind(&socket, &address)?;
        } else {
            let is_missing = |parent: &&Path| !parent.as_os_str().is_empty() && !parent.exists();
            let missing: Vec<_> = path.ancestors().skip(1).take_while(is_missing).collect();
            for directory in missing.into_iter().rev() {
                fs::create_dir(directory)?;
                made.0.push(directory.into());
                fs::set_permissions(directory, Permissions::from_mode(0o755))?;
            }
            if fs::remove_file(path).is_ok() {
                log::warn!("replaced the stale socket {}, whose daemon is gone", path.display());
            }
            net::bind(&socket, &address)?;
            made.0.push(path.into());
            // Anyone may connect, since holding a UDP socket is the credential. Nobody can before
            // `listen`, so no client ever meets other permissions.
            fs::set_permissions(path, Permissions::from_mode(0o666))?;
        }
        net::listen(&socket, 1024)?;
        Ok(Self { listener: UnixListener::from_std(socket.into())?, _made: made })
    }
}

fn may_create(path: &Path) -> io::Result<()> {
    if path.as_os_str().as_bytes().starts_with(b"@") {
        return Ok(());
    }
    let path = std::path::absolute(path)?;
    let parent = path.ancestors().skip(1).find(|parent| parent.exists()).unwrap_or(&path);
    Ok(accessat(CWD, parent, Access::WRITE_OK, AtFlags::EACCESS)?)
}
