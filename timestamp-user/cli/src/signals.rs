//! Signals that end a command.

use std::{io, mem, ptr};

use tokio::signal::unix::{SignalKind, signal};

/// Waits for `kind`, from this call on. If the process was started with it ignored, as by `nohup`
/// or in a shell's background, it stays ignored.
pub(crate) fn unless_ignored(kind: SignalKind) -> io::Result<impl Future<Output = ()>> {
    // SAFETY: all zeros is a valid action, and without a new one the call only reads the old.
    let is_ignored = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(kind.as_raw_value(), ptr::null(), &raw mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    };
    let stream = (!is_ignored).then(|| signal(kind)).transpose()?;
    Ok(async {
        match stream {
            Some(mut stream) => stream.recv().await.unwrap_or_default(),
            None => std::future::pending().await,
        }
    })
}
