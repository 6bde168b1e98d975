//! Serves the control socket. Each client has a task of its own, and a deadline.

mod idle;
mod socket;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use quicstamp_client::control::{self, Envelope, Incoming, Reply, Request, VERSION};
use quicstamp_common::LAYOUT_VERSION;
use serde::de::IgnoredAny;
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::UnixStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::idle::Idle;
pub(crate) use self::socket::ControlSocket;
use crate::Limits;
use crate::daemon::State;
use crate::listeners::{Grant, Socket};
use crate::status::Status;

/// Serves clients until it is dropped, which leaves their grants as they are.
pub(crate) async fn serve(socket: &ControlSocket, state: &State, limits: Limits) -> ! {
    let idle = Arc::new(Idle::default());
    let mut clients = JoinSet::new();
    loop {
        match socket.listener.accept().await {
            Ok((stream, _)) => {
                let client = Client { stream, state: state.clone(), limits };
                clients.spawn(client.serve(idle.clone()));
            }
            Err(error) => {
                // Out of descriptors or memory, which only other clients' leaving cures.
                log::warn!("cannot accept a client: {error}");
                sleep(Duration::from_millis(100)).await;
            }
        }
        while clients.try_join_next().is_some() {}
    }
}

struct Client {
    stream: UnixStream,
    state: State,
    limits: Limits,
}

impl Client {
    async fn serve(mut self, idle: Arc<Idle>) {
        match self.converse(&idle).await {
            Ok(Some(grant)) => self.hold(grant).await,
            Ok(None) => {}
            Err(reason) => {
                // Any user can cause this at will, so it stays out of the normal log.
                log::debug!("refused a client: {reason}");
                let _ = self.send(&Reply::Refused { reason }, None).await;
            }
        }
    }

    async fn converse(&self, idle: &Arc<Idle>) -> Result<Option<Grant>, String> {
        let uid = self.stream.peer_cred().map_err(text)?.uid();
        let place = idle.admit(uid, &self.limits).map_err(text)?;
        self.send(&Reply::Hello { version: VERSION }, None).await.map_err(text)?;

        let Incoming { line, descriptor } = self.receive().await.map_err(text)?;
        match parse(&line)? {
            Request::Status => {
                drop(descriptor);
                self.send(&Reply::Status(self.state.status().await), None).await.map_err(text)?;
                Ok(None)
            }
            Request::Register(wanted) => {
                let socket = Socket::inspect(descriptor).map_err(text)?;
                let _turn = place.turn().await;
                let grant = self
                    .state
                    .listeners
                    .with(move |listeners| listeners.register(uid, socket, wanted));
                grant.await.map(Some).map_err(text)
            }
        }
    }

    /// Hands the rings over, and takes them back when the client or its socket has gone.
    async fn hold(&mut self, Grant { id, rings, bytes, revoked }: Grant) {
        let sent =
            self.send(&Reply::Granted { layout: LAYOUT_VERSION, bytes }, Some(rings.as_fd())).await;
        drop(rings);
        if sent.is_ok() {
            tokio::select! {
                _ = self.stream.read_u8() => {}
                _ = revoked => {}
            }
        }
        self.state.listeners.with(move |listeners| listeners.release(id)).await;
    }

    async fn receive(&self) -> io::Result<Incoming> {
        let mut incoming = Incoming::default();
        let read = || incoming.read(self.stream.as_fd(), self.limits.message_bytes);
        self.in_time(self.stream.async_io(Interest::READABLE, read)).await?;
        Ok(incoming)
    }

    async fn send(
        &self,
        reply: &Reply<Status>,
        mut descriptor: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        let line = control::encode(reply)?;
        self.in_time(async {
            let mut rest = &line[..];
            while !rest.is_empty() {
                let write = || control::send(&self.stream, rest, descriptor);
                rest = &rest[self.stream.async_io(Interest::WRITABLE, write).await?..];
                descriptor = None;
            }
            Ok(())
        })
        .await
    }

    async fn in_time(&self, work: impl Future<Output = io::Result<()>>) -> io::Result<()> {
        let millis = self.limits.idle_timeout_ms;
        let late = |_| {
            io::Error::other(format!("no whole message came within `idle-timeout-ms` = {millis}"))
        };
        timeout(Duration::from_millis(millis.into()), work).await.map_err(late)?
    }
}

fn parse(line: &[u8]) -> Result<Request, String> {
    let malformed = |error| format!("the request is malformed: {error}");
    // The version comes first, since it says how to read the rest.
    match serde_json::from_slice::<Envelope<IgnoredAny>>(line).map_err(malformed)?.version {
        VERSION => {
            Ok(serde_json::from_slice::<Envelope<Request>>(line).map_err(malformed)?.request)
        }
        other => Err(format!(
            "the request has version {other}, and this daemon {VERSION}; upgrade the older"
        )),
    }
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
