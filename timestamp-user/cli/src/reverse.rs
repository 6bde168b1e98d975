//! A run in which the server sends. It runs the client's own code, and reports in lines of JSON.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use quinn::{Connection, ReadError, RecvStream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::progress::Second;
use crate::{output, partial, service};

/// A request begins with this, and goes on with a [`Run`] in JSON.
pub(crate) const START: u8 = b'R';

/// This request has the run end at once, with what it has measured.
pub(crate) const STOP: u8 = b'X';

/// Room for the packets of the longest probe.
const MAX_LINE_LEN: usize = 128 << 20;

/// How long the result of a run that has been stopped is waited for.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Run {
    Probe(crate::probe::Plan),
    Send(crate::send::Plan),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Line<T> {
    Second(Second),
    /// The result if the run ended now.
    SoFar(T),
    Done(T),
    Refused(String),
}

/// Has the server make `run`. Returns its last result, with the error that has cut the run short.
pub(crate) async fn ask<T: DeserializeOwned>(
    connection: &Connection,
    run: Run,
    on_second: impl Fn(Second),
) -> Result<(T, Result<()>)> {
    let request = [vec![START], serde_json::to_vec(&run)?].concat();
    let stream = service::ask(connection, &request).await?;
    let mut last = None;
    let outcome = {
        let mut read = std::pin::pin!(read(stream, &mut last, on_second));
        let mut has_ended = false;
        let whole = async { (&mut read).await.inspect_err(|_| has_ended = true) };
        let outcome = partial::while_connected(connection, whole).await;
        if outcome.is_err() && !has_ended {
            let stop = async { service::ask(connection, &[STOP]).await.and(read.await) };
            let _ = tokio::time::timeout(GRACE, stop).await;
        }
        outcome
    };
    match last {
        Some(last) => Ok((last, outcome)),
        None => Err(outcome.err().unwrap_or_else(|| anyhow!("the server has sent no result"))),
    }
}

async fn read<T: DeserializeOwned>(
    mut stream: RecvStream,
    last: &mut Option<T>,
    on_second: impl Fn(Second),
) -> Result<()> {
    let mut line = Vec::new();
    loop {
        let chunk = match stream.read_chunk(usize::MAX, true).await {
            Err(ReadError::Reset(_)) => bail!(
                "the server cannot send, as its quicstamp is older; upgrade it, or run this command on its host"
            ),
            chunk => chunk?.context("the server's report ends early")?.bytes,
        };
        for part in chunk.split_inclusive(|&byte| byte == b'\n') {
            line.extend(part);
            ensure!(line.len() <= MAX_LINE_LEN, "the server's report is too long");
            if !line.ends_with(b"\n") {
                continue;
            }
            let parsed = serde_json::from_slice(&std::mem::take(&mut line));
            match parsed.context("the server's report is malformed")? {
                Line::Second(second) => on_second(second),
                Line::SoFar(result) => *last = Some(result),
                Line::Done(result) => {
                    *last = Some(result);
                    return Ok(());
                }
                Line::Refused(why) => bail!("the server refuses: {}", output::plain(&why)),
            }
        }
    }
}
