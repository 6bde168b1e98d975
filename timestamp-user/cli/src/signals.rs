//! Signals that end a command.
//!
//! One that the process was started to ignore, as by `nohup` or in a shell's background, stays ignored.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::{io, mem, ptr};

use libc::c_int;
use tokio::signal::unix::{SignalKind, signal};

/// The signal that has been caught, or zero.
static CAUGHT: AtomicI32 = AtomicI32::new(0);

fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeros is a valid action, and without a new one the call only reads the old.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Waits for `kind`, from this call on.
pub(crate) fn unless_ignored(kind: SignalKind) -> io::Result<impl Future<Output = ()>> {
    let stream = (!is_ignored(kind.as_raw_value())).then(|| signal(kind)).transpose()?;
    Ok(async {
        match stream {
            Some(mut stream) => stream.recv().await.unwrap_or_default(),
            None => std::future::pending().await,
        }
    })
}

/// From now on Ctrl-C, SIGTERM and SIGHUP are only noted, with or without a runtime.
pub(crate) fn catch() {
    extern "C" fn note(signal: c_int) {
        CAUGHT.store(signal, Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        if !is_ignored(signal) {
            // SAFETY: the handler only stores to an atomic.
            unsafe { libc::signal(signal, note as extern "C" fn(_) as libc::sighandler_t) };
        }
    }
}

pub(crate) fn is_caught() -> bool {
    CAUGHT.load(Relaxed) != 0
}

/// Ends the process by the signal that was caught, if any. Only that stops a shell's loop.
pub(crate) fn heed_caught() {
    if let signal @ 1.. = CAUGHT.load(Relaxed) {
        // SAFETY: the default action is always valid.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
