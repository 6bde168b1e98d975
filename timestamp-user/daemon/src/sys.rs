//! The system calls that aya and rustix do not offer.

pub(crate) mod bpf;
pub mod ethtool;
#[cfg(test)]
mod headers;
pub(crate) mod netdev;
pub(crate) mod ptp;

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
