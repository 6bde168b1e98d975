//! What `serve` does for a client, under the ALPN `quicstamp`.
//!
//! Unidirectional streams and datagrams are discarded. A bidirectional stream carries one request:
//! `S` for where the server's stamps come from, in JSON, or `D` and a big-endian 64-bit length for
//! that many zeros. Any other has its stream reset.

use anyhow::{Result, ensure};
use bytes::Bytes;
use quicstamp_quic::{Sources, Timestamps};
use quinn::{Connection, ConnectionError, RecvStream, SendStream};
use serde::{Deserialize, Serialize};

const MAX_DOWNLOAD: u64 = 1 << 30;

/// Sent by reference, so a download costs the server no buffer.
static ZEROS: [u8; 1 << 16] = [0; _];

/// The connection's packets so far, by the source of their stamps.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Stamped {
    pub(crate) hardware: u64,
    pub(crate) xdp: u64,
    pub(crate) socket: u64,
    pub(crate) application: u64,
    pub(crate) none: u64,
}

/// The client's side of `S`.
pub(crate) async fn stamped(connection: &Connection) -> Result<Stamped> {
    let (mut send, mut receive) = connection.open_bi().await?;
    send.write_all(b"S").await?;
    send.finish()?;
    Ok(serde_json::from_slice(&receive.read_to_end(4096).await?)?)
}

/// Serves until the connection ends, and tells why it did.
pub(crate) async fn serve(connection: &Connection) -> ConnectionError {
    loop {
        let accepted = tokio::select! {
            stream = connection.accept_uni() => stream.map(|stream| drop(tokio::spawn(discard(stream)))),
            streams = connection.accept_bi() => {
                streams.map(|streams| drop(tokio::spawn(answer(connection.clone(), streams))))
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

async fn answer(connection: Connection, (mut send, mut receive): (SendStream, RecvStream)) {
    let result = async {
        match &receive.read_to_end(9).await?[..] {
            b"S" => {
                let Sources { hardware, xdp, socket, application, none, .. } =
                    connection.stamp_sources().unwrap_or_default();
                let stamped = Stamped { hardware, xdp, socket, application, none };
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
