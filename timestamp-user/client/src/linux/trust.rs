//! Decides whether a process may be sent the server's socket.
//!
//! Anyone can bind an abstract name, or a path in `/tmp`, while the daemon is away. With the socket
//! they could read the server's datagrams, and with the rings forge its stamps.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

const CAP_NET_ADMIN: u64 = 1 << 12;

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
    peer.uid == 0
        || peer.uid == rustix::process::geteuid().as_raw()
        || has_private_directory(path)
        || administers_the_network(peer.pid, peer.uid) == Some(true)
}

fn has_private_directory(path: &Path) -> bool {
    let directory = fs::canonicalize(path).ok().and_then(|path| path.parent()?.metadata().ok());
    !path.as_os_str().as_encoded_bytes().starts_with(b"@")
        && directory.is_some_and(|directory| directory.mode() & 0o002 == 0)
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
