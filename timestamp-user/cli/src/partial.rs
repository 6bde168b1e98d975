//! Runs that end early. What they have measured is shown and written all the same.

use std::convert::Infallible;
use std::fmt;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail};
use quinn::Connection;
use serde::{Deserialize, Serialize};

use crate::{output, signals};

/// Why a run has ended early, if it has. As text it is a line or none. Flatten it into JSON.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Partial {
    partial: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Partial {
    pub(crate) fn of<T>(outcome: &Result<T>) -> Self {
        let why = |error: &Error| match signals::is_caught() {
            true => "the run was interrupted".into(),
            false => output::plain(&format!("{error:#}")),
        };
        Self { partial: outcome.is_err(), error: outcome.as_ref().err().map(why) }
    }

    /// This cause, or else the `other`. Either may be a server's text.
    pub(crate) fn or(&self, other: &Self) -> Self {
        let error = self.error.as_ref().or(other.error.as_ref()).map(|why| output::plain(why));
        Self { partial: error.is_some(), error }
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.error.is_some()
    }

    /// The command's own result. A script must not take a part for the whole.
    pub(crate) fn verdict(&self) -> Result<()> {
        self.error.as_ref().map_or(Ok(()), |why| Err(anyhow!("{why}, so the result is partial")))
    }
}

impl fmt::Display for Partial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.iter().try_for_each(|why| writeln!(f, "partial: {why}"))
    }
}

/// Runs `work` until it ends or a signal comes.
pub(crate) async fn unless_interrupted<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    signals::catch();
    let interrupted = async {
        while !signals::is_caught() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        biased;
        result = work => result,
        () = interrupted => bail!("the run was interrupted"),
    }
}

/// Waits for a signal, or for the end of the `connection`.
pub(crate) async fn cut_short(connection: &Connection) -> Error {
    let Err(error) = while_connected::<Infallible>(connection, std::future::pending()).await;
    error
}

/// Runs `work` until it ends, or `stop` does.
pub(crate) async fn until<T>(
    stop: impl Future<Output = Error>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        biased;
        error = stop => Err(error),
        result = work => result,
    }
}

/// As [`unless_interrupted`], and it also ends with the `connection`.
pub(crate) async fn while_connected<T>(
    connection: &Connection,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let lost = |reason| anyhow!("the connection to the server was lost: {reason}");
    tokio::select! {
        biased;
        reason = connection.closed() => Err(lost(reason)),
        result = unless_interrupted(work) => {
            result.map_err(|error| connection.close_reason().map_or(error, lost))
        }
    }
}
