//! The system calls that aya and rustix do not offer.

pub(crate) mod bpf;
pub(crate) mod btf;
pub mod ethtool;
pub(crate) mod features;
#[cfg(test)]
mod headers;
pub(crate) mod netdev;
pub(crate) mod netlink;
pub(crate) mod ptp;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::CapabilitySet;

use crate::Error;

/// Names the capabilities that the daemon needs and this thread lacks.
pub(crate) fn check_capabilities() -> Result<(), Error> {
    let held =
        rustix::thread::capabilities(None).map_err(Error::system("read capabilities"))?.effective;
    let missing: Vec<_> = [
        ("CAP_BPF", CapabilitySet::BPF | CapabilitySet::SYS_ADMIN),
        ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
        // Without it the verifier forbids the variable offsets that IP options need.
        ("CAP_PERFMON", CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN),
    ]
    .into_iter()
    .filter_map(|(name, any_of)| (!held.intersects(any_of)).then_some(name))
    .collect();
    if missing.is_empty() { Ok(()) } else { Err(Error::Capabilities(missing.join(", "))) }
}

/// The kernel's name for the network namespace of `socket`. It is never used again.
pub(crate) fn namespace(socket: BorrowedFd<'_>) -> io::Result<u64> {
    let mut cookie = [0];
    socket_option(socket, libc::SOL_SOCKET, libc::SO_NETNS_COOKIE, &mut cookie).map(|_| cookie[0])
}

/// The same for this thread.
pub(crate) fn own_namespace() -> io::Result<u64> {
    namespace(UnixDatagram::unbound()?.as_fd())
}

/// Passes `words` to `getsockopt`, and returns how many it has filled.
pub(crate) fn socket_option<T: aya::Pod>(
    socket: BorrowedFd<'_>,
    level: libc::c_int,
    name: libc::c_int,
    words: &mut [T],
) -> io::Result<usize> {
    let (out, mut len) = (words.as_mut_ptr().cast(), size_of_val(words) as libc::socklen_t);
    // SAFETY: the pointer and the length describe `words`, for which any bits are valid.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, out, &raw mut len) } {
        0 => Ok(len as usize / size_of::<T>()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Each listener takes two descriptors, and the usual soft limit is 1,024.
pub(crate) fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// Reading the kernel's BTF takes some 20 MB for a moment, which glibc would keep.
pub(crate) fn release_freed_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}
