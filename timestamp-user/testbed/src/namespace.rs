use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::thread;

use anyhow::{Context, Result};
use rustix::process::{Signal, set_parent_process_death_signal};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

/// A network namespace without a name.
#[derive(Debug)]
pub struct Namespace(OwnedFd);

impl Namespace {
    /// Makes an empty one.
    pub fn new() -> Result<Self> {
        on_new_thread(|| {
            // SAFETY: only unsharing the descriptor table would be unsound.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.context(
                "cannot make a network namespace, which needs root; try again with sudo",
            )?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?.into()))
        })
    }

    /// Runs `work` on a thread inside. Sockets made there stay inside, wherever they are used.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_new_thread(|| {
            join(self.as_fd()).context("cannot enter a network namespace")?;
            work()
        })
    }

    /// Starts `command` inside. It is killed when the calling thread ends.
    pub fn spawn(&self, command: &mut Command) -> Result<Process> {
        let namespace = self.0.try_clone()?;
        let prepare = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            join(namespace.as_fd())
        };
        // SAFETY: `prepare` makes two system calls, and neither allocates nor locks.
        let child = unsafe { command.pre_exec(prepare) }.spawn();
        child
            .map(Process)
            .with_context(|| format!("cannot start {}", command.get_program().display()))
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A child that is killed when this is dropped.
#[derive(Debug)]
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn join(namespace: BorrowedFd<'_>) -> io::Result<()> {
    Ok(move_into_link_name_space(namespace, Some(LinkNameSpaceType::Network))?)
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
