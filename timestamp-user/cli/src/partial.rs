//! Runs that end early. What they have measured is shown and written all the same.

use std::fmt;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail};
use quinn::Connection;
use serde::{Serialize, Serializer};

use crate::{output, signals};

/// Why a run has ended early, if it has. In JSON it is `true` or `false`, and as text a line or none.
#[derive(Clone, Default)]
pub(crate) struct Partial(Option<String>);

impl Partial {
    pub(crate) fn of<T>(outcome: &Result<T>) -> Self {
        let why = |error: &Error| match signals::is_caught() {
            true => "the run was interrupted".into(),
            false => output::plain(&format!("{error:#}")),
        };
        Self(outcome.as_ref().err().map(why))
    }

    pub(crate) fn is_partial(&self) -> bool {
        self.0.is_some()
    }

    /// The command's own result. A script must not take a part for the whole.
    pub(crate) fn verdict(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |why| Err(anyhow!("{why}, so the result is partial")))
    }
}

impl Serialize for Partial {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_bool(self.is_partial())
    }
}

impl fmt::Display for Partial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|why| writeln!(f, "partial: {why}"))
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

/// The same, and it also ends with the `connection`.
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
