//! Serves the control socket. Each client has a task of its own, and a deadline.

mod idle;
mod refusals;
mod socket;
mod stream;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use quicstamp_client::control::{self, Envelope, Registration, Reply, Request, VERSION};
use quicstamp_common::LAYOUT_VERSION;
use serde::de::IgnoredAny;
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::idle::{Idle, Place};
use self::refusals::Refusals;
pub(crate) use self::socket::ControlSocket;
use self::stream::Stream;
use crate::listeners::{Grant, Refusal, Socket};
use crate::state::{State, off_the_loop};
use crate::status::Status;
use crate::{Error, Limits};

/// Serves clients until it is dropped, which leaves their grants as they are.
pub(crate) async fn serve(socket: &ControlSocket, state: &State, limits: Limits) -> ! {
    let (idle, refusals) = (Arc::new(Idle::default()), Arc::new(Refusals::new()));
    let mut clients = JoinSet::new();
    loop {
        match socket.listener.accept().await {
            Ok((stream, _)) => {
                let (state, refusals) = (state.clone(), refusals.clone());
                let client = Client { stream: Stream::new(stream), state, refusals, limits };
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
    stream: Stream,
    state: State,
    refusals: Arc<Refusals>,
    limits: Limits,
}

impl Client {
    async fn serve(self, idle: Arc<Idle>) {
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
        let uid = self.stream.uid().map_err(text)?;
        let place = idle.admit(uid, &self.limits).map_err(text)?;
        self.send(&Reply::Hello { version: VERSION }, None).await.map_err(text)?;

        let (line, socket) = self.stream.receive(&self.limits).await.map_err(text)?;
        match parse(&line)? {
            Request::Status => {
                self.send(&Reply::Status(self.state.status().await), None).await.map_err(text)?;
                Ok(None)
            }
            Request::Register(wanted) => {
                let grant = async { self.register(&place, uid, socket?, wanted).await };
                grant.await.map_err(text).inspect_err(|reason| self.refusals.log(uid, reason))
            }
        }
    }

    /// Returns nothing if the client leaves first.
    async fn register(
        &self,
        place: &Place,
        uid: u32,
        socket: Socket,
        wanted: Registration,
    ) -> Result<Option<Grant>, Refusal> {
        let device = socket.binding.device;
        if device != 0 && !self.state.view.borrow().includes(device) {
            return Err(Refusal::OtherDevice);
        }
        let _turn = tokio::select! {
            turn = place.turn() => turn,
            () = self.stream.ended() => return Ok(None),
        };
        let groups = self.stream.groups().map_err(Error::system("read the client's groups"))?;
        let trust = self.state.trust.clone();
        let is_trusted = off_the_loop(move || trust.covers(uid, &groups)).await;
        let listeners = &self.state.listeners;
        let grant = listeners.with(move |all| all.register((uid, is_trusted), socket, wanted));
        grant.await.map(Some)
    }

    /// Hands the rings over, and takes them back when the client or its socket has gone.
    async fn hold(&self, Grant { id, rings, bytes, revoked }: Grant) {
        let sent =
            self.send(&Reply::Granted { layout: LAYOUT_VERSION, bytes }, Some(rings.as_fd())).await;
        drop(rings);
        if sent.is_ok() {
            tokio::select! {
                () = self.stream.ended() => {}
                _ = revoked => {}
            }
        }
        self.state.listeners.with(move |listeners| listeners.release(id)).await;
    }

    async fn send(
        &self,
        reply: &Reply<Status>,
        descriptor: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        self.stream.send(&control::encode(reply)?, descriptor, &self.limits).await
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
