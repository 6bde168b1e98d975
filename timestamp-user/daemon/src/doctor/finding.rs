use serde::Serialize;

use crate::Error;

/// One fact.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The device, unless this is about the host.
    pub interface: Option<String>,
    /// What was checked.
    pub check: &'static str,
    /// How much it matters.
    pub level: Level,
    /// What was found.
    pub detail: String,
    /// What to do about it.
    pub cure: Option<String>,
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// All is well.
    Ok,
    /// The daemon runs, but it could do better.
    Note,
    /// The daemon will not start.
    Problem,
}

impl Finding {
    pub(super) fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { interface: None, check, level: Level::Ok, detail: detail.into(), cure: None }
    }

    pub(super) fn note(check: &'static str, detail: impl Into<String>, cure: &str) -> Self {
        Self { level: Level::Note, cure: Some(cure.into()), ..Self::ok(check, detail) }
    }

    pub(super) fn problem(check: &'static str, detail: impl Into<String>, cure: &str) -> Self {
        Self { level: Level::Problem, ..Self::note(check, detail, cure) }
    }

    pub(super) fn refusal(check: &'static str, error: &Error) -> Self {
        let (cause, cure) = error.parts();
        Self::problem(check, cause, &cure)
    }

    /// The same for what the daemon can do without.
    pub(super) fn obstacle(check: &'static str, error: &Error) -> Self {
        Self { level: Level::Note, ..Self::refusal(check, error) }
    }
}
