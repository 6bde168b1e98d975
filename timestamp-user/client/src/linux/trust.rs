//! Decides whether a process may be sent the server's socket.
//!
//! Anyone can bind an abstract name, or a path in `/tmp`, while the daemon is away. With the socket
//! they could read the server's datagrams, and with the rings forge its stamps.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Component, Path, PathBuf};

const CAP_NET_ADMIN: u64 = 1 << 12;

/// The kernel follows no more symbolic links in one path.
const MOST_LINKS: u32 = 40;

/// Whether the listener behind `stream` is root, this user, somebody who was given the socket's
/// directory, or a process that could read the datagrams anyway.
pub(crate) fn is_trusted(stream: &UnixStream, path: &Path) -> bool {
    // rustix cannot represent the process id 0 that stands for another PID namespace.
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let (out, mut len) = ((&raw mut peer).cast(), size_of::<libc::ucred>() as libc::socklen_t);
    // SAFETY: the pointer and the length describe `peer`, which a failure leaves as nobody.
    unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERCRED, out, &raw mut len)
    };
    is_root_or_this_user(peer.uid)
        || was_given_the_directory(path, peer.uid) == Some(true)
        || administers_the_network(peer.pid, peer.uid) == Some(true)
}

fn is_root_or_this_user(uid: u32) -> bool {
    uid == 0 || uid == rustix::process::geteuid().as_raw()
}

/// Whether the socket at `path` belongs to `uid`, in a directory that not everyone can write to, and that
/// no other ordinary user can have made or replaced.
fn was_given_the_directory(path: &Path, uid: u32) -> Option<bool> {
    if path.as_os_str().as_encoded_bytes().starts_with(b"@") {
        return Some(false);
    }
    let (mut path, mut links) = (std::path::absolute(path).ok()?, 0);
    loop {
        let directory = resolve(PathBuf::new(), path.parent()?, &mut links)?;
        let file = directory.join(path.file_name()?);
        let metadata = file.symlink_metadata().ok()?;
        if !metadata.is_symlink() {
            let is_private = directory.metadata().ok()?.mode() & 0o002 == 0;
            return Some(is_private && metadata.uid() == uid);
        }
        is_protected(&file)?.then_some(())?;
        path = directory.join(read_link(&file, &mut links)?);
    }
}

/// Follows `path` from the directory `reached`, as the kernel does. Returns where it leads, unless it
/// passes a name that another ordinary user can have made or replaced.
fn resolve(mut reached: PathBuf, path: &Path, links: &mut u32) -> Option<PathBuf> {
    for component in path.components() {
        match component {
            Component::RootDir | Component::Prefix(_) => reached = "/".into(),
            Component::CurDir => {}
            Component::ParentDir => _ = reached.pop(),
            Component::Normal(name) => {
                let next = reached.join(name);
                is_protected(&next)?.then_some(())?;
                reached = match next.is_symlink() {
                    true => resolve(reached, &read_link(&next, links)?, links)?,
                    false => next,
                };
            }
        }
    }
    Some(reached)
}

fn read_link(link: &Path, links: &mut u32) -> Option<PathBuf> {
    *links += 1;
    fs::read_link(link).ok().filter(|_| *links <= MOST_LINKS)
}

/// Whether only root or this user can have put `entry` into its directory, or can take it out.
fn is_protected(entry: &Path) -> Option<bool> {
    let directory = entry.parent()?.metadata().ok()?;
    let is_shared = directory.mode() & 0o022 != 0;
    // In a sticky directory, such as /tmp, only an entry's owner can replace it.
    let is_sticky = directory.mode() & 0o1000 != 0;
    let has_safe_owner = is_root_or_this_user(entry.symlink_metadata().ok()?.uid());
    Some(is_root_or_this_user(directory.uid()) && (!is_shared || is_sticky && has_safe_owner))
}

fn administers_the_network(pid: i32, uid: u32) -> Option<bool> {
    let read = |process: &str, file| fs::read_to_string(format!("/proc/{process}/{file}")).ok();
    let (pid, status) = (pid.to_string(), read(&pid.to_string(), "status")?);
    let field =
        |name| status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
    // The id may have passed to another process, and anyone has all capabilities in a user
    // namespace of their own.
    let is_genuine =
        field("Uid:")? == uid.to_string() && read(&pid, "uid_map")? == read("self", "uid_map")?;
    Some(is_genuine && u64::from_str_radix(field("CapEff:")?, 16).ok()? & CAP_NET_ADMIN != 0)
}
