//! Standard output, as text or as JSON.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};
use serde::Serialize;

static HAS_PRINTED: AtomicBool = AtomicBool::new(false);

/// Prints the one JSON value of a command that has failed, unless its result is out already.
pub(crate) fn print_failure(error: &str) {
    if !HAS_PRINTED.load(Relaxed) {
        let _ = print(true, &serde_json::json!({ "error": error }), "");
    }
}

/// A reader that has gone is no error: it has seen enough, and the command's other work goes on.
pub(crate) fn print(json: bool, value: &impl Serialize, text: impl Display) -> Result<()> {
    show(json, value, text).map(drop)
}

/// Prints the result of a run whose files have been `written`, or have not.
pub(crate) fn conclude(
    json: bool,
    result: &(impl Serialize + Display),
    written: Result<()>,
) -> Result<()> {
    let Err(error) = written else {
        return print(json, result, result);
    };
    let mut value = serde_json::to_value(result)?;
    if let Some(fields) = value.as_object_mut() {
        fields.entry("error").or_insert_with(|| format!("{error:#}").into());
    }
    let _ = print(json, &value, result);
    Err(error)
}

/// As [`print()`], and tells whether there is still a reader.
pub(crate) fn show(json: bool, value: &impl Serialize, text: impl Display) -> Result<bool> {
    let text = if json { serde_json::to_string(value)? + "\n" } else { text.to_string() };
    HAS_PRINTED.store(true, Relaxed);
    write(text.as_bytes())
}

pub(crate) fn write(bytes: &[u8]) -> Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write to standard output"),
    }
}

/// Lines up `rows` in columns. Control characters are escaped, so a name cannot drive the terminal.
pub(crate) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [heading.map(String::from)]
        .into_iter()
        .chain(rows)
        .map(|row| row.map(|cell| plain(&cell)))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub(crate) fn plain(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}
