//! Tells a forked child from its parent, with no system call.

use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::Relaxed};

/// A word that the kernel zeroes in each child, however that is made.
static WIPED: AtomicPtr<AtomicU64> = AtomicPtr::new(ptr::null_mut());

/// A child inherits this, and so draws a mark that none of its ancestors has. No process id is as large.
static NEXT: AtomicU64 = AtomicU64::new(1 << 32);

/// Makes [`mark`] cheap, where the kernel allows that. Call it before the first one is taken.
pub(crate) fn prepare() {
    if !WIPED.load(Relaxed).is_null() {
        return;
    }
    let (len, access) = (size_of::<AtomicU64>(), libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: the page is new, and is unmapped only if nothing has seen it.
    unsafe {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let page = libc::mmap(ptr::null_mut(), len, access, flags, -1, 0);
        if page != libc::MAP_FAILED
            && (libc::madvise(page, len, libc::MADV_WIPEONFORK) != 0
                || WIPED.compare_exchange(ptr::null_mut(), page.cast(), Relaxed, Relaxed).is_err())
        {
            libc::munmap(page, len);
        }
    }
}

/// A number that stands for this process.
pub(crate) fn mark() -> u64 {
    // SAFETY: the page is never unmapped, and begins with zeros.
    let Some(word) = (unsafe { WIPED.load(Relaxed).as_ref() }) else {
        return std::process::id().into();
    };
    if word.load(Relaxed) == 0 {
        let _ = word.compare_exchange(0, NEXT.fetch_add(1, Relaxed), Relaxed, Relaxed);
    }
    word.load(Relaxed)
}

/// Whether `earlier` is the [`mark`] of this process.
pub(crate) fn is_own(earlier: u64) -> bool {
    earlier == mark() || earlier == u64::from(std::process::id())
}
