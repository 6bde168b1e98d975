//! What `serve` does for a client, under the ALPN `quicstamp`.
//!
//! Unidirectional streams and datagrams are discarded. A bidirectional stream carries one request.
//! `S` asks where the stamps come from, in JSON, and a client that receives answers that too. The
//! others are [a server's own](crate::serve).

use std::net::Ipv6Addr;

use anyhow::Result;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use quicstamp_client::Error;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Sources, Timestamps};
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::client::PATIENCE;

pub(crate) const PORT: u16 = 4433;

const MAX_REQUEST_LEN: usize = 1024;

/// Sent by reference, so a download costs the server no buffer.
pub(crate) static ZEROS: [u8; 1 << 16] = [0; _];

/// The connection's packets so far, by the source of their stamps.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stamped {
    pub(crate) hardware: u64,
    pub(crate) xdp: u64,
    pub(crate) socket: u64,
    pub(crate) application: u64,
    pub(crate) none: u64,
    /// These two are absent from the first release's answer.
    pub(crate) daemon: Option<Daemon>,
    /// The port of the server's socket.
    pub(crate) port: Option<u16>,
    /// The packets that have asked for an ACK. Older releases do not say.
    pub(crate) received: Option<u64>,
}

/// How the server stands with its daemon. The details are for its own log, and not for a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Daemon {
    Registered,
    Absent,
    #[serde(other)]
    Refused,
}

/// What a connection may learn of the end that receives.
#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) binding: Binding,
    pub(crate) port: Option<u16>,
}

impl Host {
    fn daemon(&self) -> Option<Daemon> {
        Some(match self.binding.listener()?.daemon_error().as_deref() {
            None => Daemon::Registered,
            Some(Error::NoDaemon(_) | Error::StaleSocket(_)) => Daemon::Absent,
            Some(_) => Daemon::Refused,
        })
    }
}

/// `address`, with the default port if it has none.
pub(crate) fn with_port(address: &str) -> String {
    let address = address.trim();
    let bare = address.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let is_v6 =
        |text: &str| text.split('%').next().is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok());
    // In `::1:4433` the last group is more likely a port.
    let ends_in_port = address
        .rsplit_once(':')
        .is_some_and(|(host, port)| is_v6(host) && port.len() > 1 && port.parse::<u16>().is_ok());
    match bare {
        Some(_) => format!("{address}:{PORT}"),
        None if is_v6(address) && !ends_in_port => format!("[{address}]:{PORT}"),
        None if address.contains(':') || address.bytes().all(|byte| byte.is_ascii_digit()) => {
            address.into()
        }
        None => format!("{address}:{PORT}"),
    }
}

/// Sends `request`, and returns the stream of the answer.
pub(crate) async fn ask(connection: &Connection, request: &[u8]) -> Result<RecvStream> {
    let (mut send, receive) = connection.open_bi().await?;
    send.set_priority(1)?;
    send.write_all(request).await?;
    send.finish()?;
    Ok(receive)
}

/// The asking side of `S`.
pub(crate) async fn stamped(connection: &Connection) -> Option<Stamped> {
    let answer = async { ask(connection, b"S").await.ok()?.read_to_end(4096).await.ok() };
    serde_json::from_slice(&timeout(PATIENCE, answer).await.ok()??).ok()
}

/// Serves until the connection ends, and tells why it did. `other` gets each request but `S`, and
/// hands the stream back. If that is unfinished, it is reset.
pub(crate) async fn serve<F: Future<Output = SendStream>>(
    connection: &Connection,
    host: &Host,
    other: impl Fn(Vec<u8>, SendStream) -> F,
) -> ConnectionError {
    let other = &other;
    let answer = |(mut send, mut receive): (SendStream, RecvStream)| async move {
        // An answer is not to wait behind a transfer.
        let _ = send.set_priority(1);
        match receive.read_to_end(MAX_REQUEST_LEN).await {
            Ok(request) if request == b"S" => _ = tell_sources(connection, host, &mut send).await,
            Ok(request) => send = other(request, send).await,
            Err(_) => {}
        }
        if send.finish().is_ok() {
            let _ = send.reset(1_u8.into());
        }
    };
    let mut answers = FuturesUnordered::new();
    loop {
        let accepted = tokio::select! {
            stream = connection.accept_uni() => stream.map(|stream| drop(tokio::spawn(discard(stream)))),
            streams = connection.accept_bi() => streams.map(|streams| answers.push(answer(streams))),
            datagram = connection.read_datagram() => datagram.map(drop),
            Some(()) = answers.next() => Ok(()),
        };
        if let Err(end) = accepted {
            return end;
        }
    }
}

/// In order, because quinn would otherwise keep an unbounded record of the gaps.
async fn discard(mut stream: RecvStream) {
    while let Ok(Some(_)) = stream.read_chunk(usize::MAX, true).await {}
}

async fn tell_sources(connection: &Connection, host: &Host, send: &mut SendStream) -> Result<()> {
    let Sources { hardware, xdp, socket, application, none, .. } =
        connection.stamp_sources().unwrap_or_default();
    let received = connection.timestamp_stats().map(|stats| stats.packets_received);
    let (daemon, port) = (host.daemon(), host.port);
    let stamped = Stamped { hardware, xdp, socket, application, none, daemon, port, received };
    send.write_all(&serde_json::to_vec(&stamped)?).await?;
    Ok(send.finish()?)
}

#[test]
fn a_port_is_added_where_there_can_be_none() {
    for (bare, whole) in
        [("a.b", "a.b"), ("::1", "[::1]"), ("[::1]", "[::1]"), ("fe80::20%x", "[fe80::20%x]")]
    {
        assert_eq!(with_port(bare), format!("{whole}:4433"));
    }
    for kept in ["a:1", "[::1]:1", "::1:4433", "4433", ""] {
        assert_eq!(with_port(kept), kept);
    }
}
