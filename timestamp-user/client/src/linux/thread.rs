//! A thread that an application does not notice, and its sleep.

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr;
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Starts a thread with all signals blocked.
///
/// A program that takes signals through `sigwait` or `signalfd` blocks them in its own threads, and
/// would be killed by one that went to this.
pub(super) fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let [mut all, mut before] = [MaybeUninit::<libc::sigset_t>::zeroed(); 2];
    // A thread inherits its mask, and so has no moment without.
    // SAFETY: both pointers are to sets, and the first is filled before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
    }
    let thread = thread::Builder::new().name("quicstamp".into()).spawn(work);
    // SAFETY: the call above has filled `before`.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    thread
}

/// Ends a [`sleep`], or else the next.
#[derive(Debug)]
pub(super) struct Bell(File);

impl Bell {
    pub(super) fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        match unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new, so nothing else owns it.
            descriptor => Ok(Self(unsafe { File::from_raw_fd(descriptor) })),
        }
    }

    pub(super) fn ring(&self) {
        let _ = (&self.0).write(&1_u64.to_ne_bytes());
    }
}

/// Waits for the `bell`, the `timeout` or one of `descriptors`, and tells which of those stirred.
///
/// Another thread may close one meanwhile, so the answer is only a hint.
pub(super) fn sleep(
    bell: Option<&Bell>,
    descriptors: &[RawFd],
    timeout: Option<Duration>,
) -> Vec<bool> {
    let all = descriptors.iter().copied().chain(bell.map(|bell| bell.0.as_raw_fd()));
    let mut all =
        Vec::from_iter(all.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }));
    let millis = timeout.map_or(-1, |timeout| timeout.as_millis() as libc::c_int + 1);
    // SAFETY: the pointer and the length describe `all`.
    let has_failed = unsafe { libc::poll(all.as_mut_ptr(), all.len() as _, millis) } < 0;
    if has_failed && io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
        // It may fail again at once, as when the limit on descriptors has been lowered.
        thread::sleep(Duration::from_millis(100));
    }
    if let Some(Bell(file)) = bell {
        let _ = Read::read(&mut &*file, &mut [0; 8]);
    }
    all[..descriptors.len()].iter().map(|one| has_failed || one.revents != 0).collect()
}
