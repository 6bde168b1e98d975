//! What `serve` does for a client, under the ALPN `quicstamp`.
//!
//! Unidirectional streams and datagrams are discarded. A bidirectional stream carries one request:
//! `S` for where the server's stamps come from, in JSON, or `D` and a big-endian 64-bit length for
//! that many zeros. Any other has its stream reset.

use anyhow::{Result, ensure};
use bytes::Bytes;
use quicstamp_client::Error;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Sources, Timestamps};
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use serde::{Deserialize, Serialize};

const MAX_DOWNLOAD: u64 = 1 << 30;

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

/// What a connection may learn of its server.
#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) binding: Binding,
    pub(crate) port: u16,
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

/// The client's side of `S`.
pub(crate) async fn stamped(connection: &Connection) -> Result<Stamped> {
    let (mut send, mut receive) = connection.open_bi().await?;
    send.write_all(b"S").await?;
    send.finish()?;
    Ok(serde_json::from_slice(&receive.read_to_end(4096).await?)?)
}

/// Serves until the connection ends, and tells why it did.
pub(crate) async fn serve(connection: &Connection, host: &Host) -> ConnectionError {
    loop {
        let accepted = tokio::select! {
            stream = connection.accept_uni() => stream.map(|stream| drop(tokio::spawn(discard(stream)))),
            streams = connection.accept_bi() => {
                streams.map(|streams| drop(tokio::spawn(answer(connection.clone(), host.clone(), streams))))
            }
            datagram = connection.read_datagram() => datagram.map(drop),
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

async fn answer(
    connection: Connection,
    host: Host,
    (mut send, mut receive): (SendStream, RecvStream),
) {
    let result = async {
        match &receive.read_to_end(9).await?[..] {
            b"S" => {
                let Sources { hardware, xdp, socket, application, none, .. } =
                    connection.stamp_sources().unwrap_or_default();
                let (daemon, port) = (host.daemon(), Some(host.port));
                let stamped = Stamped { hardware, xdp, socket, application, none, daemon, port };
                Ok(send.write_all(&serde_json::to_vec(&stamped)?).await?)
            }
            [b'D', len @ ..] => send_zeros(&mut send, u64::from_be_bytes(len.try_into()?)).await,
            _ => anyhow::bail!("an unknown request"),
        }
    };
    if result.await.is_err() {
        let _ = send.reset(1_u8.into());
    }
}

async fn send_zeros(stream: &mut SendStream, len: u64) -> Result<()> {
    ensure!(len <= MAX_DOWNLOAD, "too long a download");
    for start in (0..len as usize).step_by(ZEROS.len()) {
        let chunk = &ZEROS[..ZEROS.len().min(len as usize - start)];
        stream.write_chunk(Bytes::from_static(chunk)).await?;
    }
    Ok(())
}
