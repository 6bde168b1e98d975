//! A connection to a client who may be slow, garbled or hostile.
//!
//! Closing a descriptor can block for as long as its sender likes: a TCP socket lingers, and a
//! FUSE file waits for its server. So nothing that a client sends is closed on the event loop.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use quicstamp_client::control::{self, Incoming};
use rustix::net::{RecvFlags, Shutdown};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::time::{Instant, timeout_at};

use crate::listeners::{Refusal, Socket};
use crate::state::off_the_loop;
use crate::{Limits, sys};

pub(super) struct Stream {
    socket: Arc<UnixStream>,
    /// Dropped after `socket`, which lets a thread close it; see [`Drop`].
    _closer: Option<mpsc::Sender<()>>,
}

impl Stream {
    pub(super) fn new(socket: UnixStream) -> Self {
        Self { socket: Arc::new(socket), _closer: None }
    }

    pub(super) fn uid(&self) -> io::Result<u32> {
        Ok(self.socket.peer_cred()?.uid())
    }

    /// The client's groups. Of one with very many, only the first.
    pub(super) fn groups(&self) -> io::Result<Vec<u32>> {
        let (mut groups, socket) = (vec![0; 4096], self.socket.as_fd());
        let count = sys::socket_option(socket, libc::SOL_SOCKET, libc::SO_PEERGROUPS, &mut groups);
        groups.truncate(count.unwrap_or(0));
        groups.push(self.socket.peer_cred()?.gid());
        Ok(groups)
    }

    /// Reads one line, and inspects the first descriptor that comes with it.
    ///
    /// If a close blocks, it holds up this client alone, who meanwhile counts as idle.
    pub(super) async fn receive(
        &self,
        limits: &Limits,
    ) -> io::Result<(Vec<u8>, Result<Socket, Refusal>)> {
        let (deadline, max_len) = (Deadline::new(limits), limits.message_bytes);
        let (mut line, mut first) = (Vec::new(), None);
        loop {
            deadline.bounds(self.socket.readable()).await?;
            let socket = self.socket.clone();
            let (result, so_far, inspected) = off_the_loop(move || {
                let mut incoming = Incoming { line, descriptor: None };
                let result =
                    socket.try_io(Interest::READABLE, || incoming.read(socket.as_fd(), max_len));
                (result, incoming.line, incoming.descriptor.map(Socket::inspect))
            })
            .await;
            (line, first) = (so_far, first.or(inspected));
            if !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                return result.map(|()| {
                    (line, first.unwrap_or(Err(quicstamp_client::Error::NotUdp.into())))
                });
            }
        }
    }

    pub(super) async fn send(
        &self,
        mut line: &[u8],
        mut descriptor: Option<BorrowedFd<'_>>,
        limits: &Limits,
    ) -> io::Result<()> {
        let deadline = Deadline::new(limits);
        while !line.is_empty() {
            let write = || control::send(&*self.socket, line, descriptor);
            line =
                &line[deadline.bounds(self.socket.async_io(Interest::WRITABLE, write)).await?..];
            descriptor = None;
        }
        Ok(())
    }

    /// Waits until the client hangs up, or says more than the protocol has room for.
    pub(super) async fn ended(&self) {
        let peek = || Ok(rustix::net::recv(&*self.socket, &mut [0], RecvFlags::PEEK)?);
        let _ = self.socket.async_io(Interest::READABLE, peek).await;
    }
}

/// Unread bytes may carry descriptors, which close with the socket. No socket lingers when its last
/// holder is exiting. So a thread takes a copy of the descriptor table, and exits once ours is closed.
impl Drop for Stream {
    fn drop(&mut self) {
        let _ = rustix::net::shutdown(&*self.socket, Shutdown::Both);
        if rustix::io::ioctl_fionread(&*self.socket) == Ok(0) {
            return;
        }
        let ((copied, has_copied), (closer, is_closed)) = (mpsc::channel::<()>(), mpsc::channel());
        let _ = thread::Builder::new().spawn(move || {
            // SAFETY: this thread uses no descriptor from here on.
            let _ = unsafe { unshare_unsafe(UnshareFlags::FILES) };
            drop(copied);
            let _ = is_closed.recv();
        });
        let _ = has_copied.recv();
        self._closer = Some(closer);
    }
}

struct Deadline {
    time: Instant,
    millis: u32,
}

impl Deadline {
    fn new(limits: &Limits) -> Self {
        Self {
            time: Instant::now() + Duration::from_millis(limits.idle_timeout_ms.into()),
            millis: limits.idle_timeout_ms,
        }
    }

    async fn bounds<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let late = |_| {
            io::Error::other(format!(
                "no whole message came within `idle-timeout-ms` = {}",
                self.millis
            ))
        };
        timeout_at(self.time, work).await.map_err(late)?
    }
}
