//! What a server sends for its clients, and the limits on that.
//!
//! `D` and a big-endian 64-bit length asks for that many zeros. The others are those of a
//! [reverse run](crate::reverse).

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use quinn::{Connection, SendStream};
use serde::Serialize;
use tokio::sync::{Notify, mpsc, watch};

use crate::reverse::{Line, Run, START, STOP};
use crate::service::ZEROS;
use crate::tuning::Tuning;
use crate::{probe, send};

const MAX_DOWNLOAD: u64 = 1 << 30;

/// The connections for which the server sends at once, in all and for one address. Each has a thread.
const MAX_SEATS: usize = 16;
const MAX_SEATS_PER_CLIENT: usize = 4;

#[derive(Default)]
pub(super) struct Seats {
    taken: Mutex<Vec<Arc<IpAddr>>>,
    /// Each seat listens to this.
    is_stopping: watch::Sender<bool>,
}

/// The right to one run. It is free again when its connection has ended.
pub(super) struct Seat {
    tuning: Tuning,
    _client: Arc<IpAddr>,
    is_stopping: watch::Receiver<bool>,
}

impl Seats {
    pub(super) fn take(&self, client: IpAddr, tuning: Tuning) -> Option<Seat> {
        let mut taken = self.taken.lock().unwrap_or_else(PoisonError::into_inner);
        taken.retain(|seat| Arc::strong_count(seat) > 1);
        let own = taken.iter().filter(|seat| ***seat == client).count();
        (taken.len() < MAX_SEATS && own < MAX_SEATS_PER_CLIENT).then(|| {
            let client = Arc::new(client);
            taken.push(client.clone());
            Seat { tuning, _client: client, is_stopping: self.is_stopping.subscribe() }
        })
    }

    /// Ends all runs, and gives their clients a moment to take the results. quinn sends no
    /// CONNECTION_CLOSE while a transfer fills its window.
    pub(super) async fn clear(&self) {
        self.is_stopping.send_replace(true);
        let _ = tokio::time::timeout(Duration::from_secs(2), self.is_stopping.closed()).await;
    }
}

/// Of one connection.
pub(super) struct Sender {
    /// Until its run begins.
    tuning: Mutex<Option<Tuning>>,
    seat: Option<Seat>,
    max_time: Duration,
    /// The most that may wait for an ACK.
    window: u64,
    stop: Notify,
}

impl Sender {
    pub(super) fn new(seat: Option<Seat>, max_time: Duration, window: u64) -> Self {
        let tuning = seat.as_ref().map(|seat| seat.tuning).into();
        Self { tuning, seat, max_time, window, stop: Notify::new() }
    }

    pub(super) async fn answer(
        &self,
        connection: &Connection,
        request: Vec<u8>,
        mut stream: SendStream,
    ) -> SendStream {
        let answer = async {
            match &request[..] {
                [b'D', len @ ..] if !self.max_time.is_zero() => {
                    zeros(&mut stream, u64::from_be_bytes(len.try_into()?)).await?;
                }
                [STOP] => self.stop.notify_one(),
                [START, run @ ..] => {
                    if let Err(error) = self.run(connection, run, &mut stream).await {
                        stream
                            .write_all(&encode(&Line::<()>::Refused(format!("{error:#}"))))
                            .await?;
                    }
                }
                _ => bail!("an unknown request"),
            }
            anyhow::Ok(stream.finish()?)
        };
        let _ = answer.await;
        stream
    }

    async fn run(
        &self,
        connection: &Connection,
        run: &[u8],
        stream: &mut SendStream,
    ) -> Result<()> {
        let run: Run = serde_json::from_slice(run).context("it does not know this request")?;
        let duration = match run {
            Run::Probe(plan) => Some(plan.duration),
            Run::Send(plan) => plan.duration,
        };
        let Self { max_time, window, .. } = *self;
        ensure!(!max_time.is_zero(), "it sends for no client, by its --max-send-time");
        ensure!(
            duration.is_none_or(|duration| duration <= max_time),
            "it sends for {max_time:?} at most; give a shorter --duration, or raise its --max-send-time"
        );
        let tuning = self.tuning.lock().unwrap_or_else(PoisonError::into_inner).take();
        let tuning = tuning
            .context("it is sending for too many others, or too often for you; try again later")?;

        // A run with a duration needs a little longer, to have its last packets acknowledged.
        let limit = max_time
            + if duration.is_some() { crate::client::PATIENCE * 4 } else { Duration::ZERO };
        let mut is_stopping = self.seat.as_ref().context("it has no seat")?.is_stopping.clone();
        let stop = async {
            tokio::select! {
                _ = is_stopping.wait_for(|&is_stopping| is_stopping) => anyhow!("the server is stopping"),
                () = self.stop.notified() => anyhow!("the run was interrupted"),
                () = tokio::time::sleep(limit) => anyhow!("the server sends for {max_time:?} at most"),
            }
        };
        // A client that reads slowly must not hold up the run, nor with that its end.
        let (lines, mut unsent) = mpsc::unbounded_channel();
        let measure = async move {
            let on_second = |second| drop(lines.send(encode(&Line::<()>::Second(second))));
            let done = match (run, tuning) {
                (Run::Probe(plan), Tuning::SelfPaced) => encode(&Line::Done(
                    probe::measure(connection, plan, stop, false, &on_second).await?,
                )),
                (Run::Send(plan), Tuning::Controlled(..)) => {
                    let on_second = |second, report: &send::Report| {
                        on_second(second);
                        let _ = lines.send(encode(&Line::SoFar(report)));
                    };
                    encode(&Line::Done(
                        send::measure(connection, (plan, window), stop, &on_second).await?,
                    ))
                }
                _ => bail!("the connection was opened for another kind of run"),
            };
            Ok(lines.send(done)?)
        };
        let report = async {
            while let Some(line) = unsent.recv().await {
                stream.write_all(&line).await?;
            }
            anyhow::Ok(())
        };
        tokio::try_join!(measure, report).map(drop)
    }
}

fn encode(line: &Line<impl Serialize>) -> Vec<u8> {
    [serde_json::to_vec(line).unwrap_or_default(), b"\n".into()].concat()
}

async fn zeros(stream: &mut SendStream, len: u64) -> Result<()> {
    ensure!(len <= MAX_DOWNLOAD, "too long a download");
    stream.set_priority(0)?;
    for start in (0..len as usize).step_by(ZEROS.len()) {
        let chunk = &ZEROS[..ZEROS.len().min(len as usize - start)];
        stream.write_chunk(Bytes::from_static(chunk)).await?;
    }
    Ok(())
}
