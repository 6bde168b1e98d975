//! `--report`, `--qlog` and `--csv`: what a run has recorded, in files.

mod page;
mod plot;
mod qlog;
mod recording;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub(crate) use self::plot::Plot;
use self::recording::Packet;
pub(crate) use self::recording::{Recorder, Recording};

#[derive(clap::Args)]
pub(crate) struct Exports {
    /// Write a self-contained HTML page with plots
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write the extension's frames and the samples as qlog, in JSON-SEQ
    #[arg(long, value_name = "FILE")]
    qlog: Option<PathBuf>,
    /// Write one row for each packet that was sent
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
}

impl Exports {
    pub(crate) fn needs_packets(&self) -> bool {
        self.qlog.is_some() || self.csv.is_some()
    }

    /// Finds out before a run whether its files can be written.
    pub(crate) fn open(&self) -> Result<Files<'_>> {
        let paths = [&self.report, &self.qlog, &self.csv].map(Option::as_deref);
        for (index, path) in paths.iter().enumerate() {
            // A device or a pipe can take several.
            if let Some(shared) = path.filter(|_| paths[..index].contains(path)) {
                let is_file = fs::metadata(shared).ok().is_none_or(|found| found.is_file());
                ensure!(!is_file, "{} is named twice; give each its own file", shared.display());
            }
        }
        let open = |path| Option::as_deref(path).map(Output::open).transpose();
        Ok(Files { report: open(&self.report)?, qlog: open(&self.qlog)?, csv: open(&self.csv)? })
    }
}

pub(crate) struct Files<'a> {
    report: Option<Output<'a>>,
    qlog: Option<Output<'a>>,
    csv: Option<Output<'a>>,
}

impl Files<'_> {
    /// `headline` leads the page.
    pub(crate) fn write(
        self,
        title: &str,
        summary: &str,
        recordings: &[Recording],
        headline: Option<Plot>,
    ) -> Result<()> {
        let page = |mut out: BufWriter<File>| {
            out.write_all(page::page(title, summary, recordings, headline)?.as_bytes())?;
            Ok(out.flush()?)
        };
        // One file that fails does not cost the others.
        let results = [
            self.report.map(|output| output.write(page)),
            self.qlog.map(|output| output.write(|out| qlog::write(out, title, recordings))),
            self.csv.map(|output| output.write(|out| write_csv(out, recordings))),
        ];
        results.into_iter().flatten().collect()
    }
}

/// A file that keeps its old content, or stays absent, until there is something to write.
pub(crate) struct Output<'a> {
    path: &'a Path,
    file: File,
}

impl<'a> Output<'a> {
    pub(crate) fn open(path: &'a Path) -> Result<Self> {
        let open = || {
            let existed = fs::symlink_metadata(path).is_ok();
            let file = File::options().write(true).create(true).truncate(false).open(path)?;
            if existed { Ok(file) } else { fs::remove_file(path).map(|()| file) }
        };
        Ok(Self { path, file: open().with_context(|| format!("cannot write {}", path.display()))? })
    }

    pub(crate) fn write_page(self, title: &str, summary: &str, plots: Vec<Plot>) -> Result<()> {
        self.write(|mut out| {
            out.write_all(page::of_plots(title, summary, plots)?.as_bytes())?;
            Ok(out.flush()?)
        })
    }

    fn write(self, content: impl FnOnce(BufWriter<File>) -> Result<()>) -> Result<()> {
        // A pipe must not be closed in between, or its reader would see the end.
        let file = File::create(self.path);
        drop(self.file);
        file.map_err(Into::into)
            .and_then(|file| content(BufWriter::new(file)))
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}

/// A packet that was lost or not stamped has its last three cells empty.
fn write_csv(mut out: impl Write, recordings: &[Recording]) -> Result<()> {
    let micros = |time: Duration| time.as_nanos() as f64 / 1e3;
    writeln!(out, "connection,packet_number,size,sent_us,received_us,rtt_us,queueing_us")?;
    for recording in recordings {
        let delays: HashMap<_, _> =
            recording.delays().map(|found| (found.0.packet_number, found)).collect();
        for packet in recording.packets.iter().filter(|packet| packet.sent && packet.elicits_ack) {
            let Packet { packet_number, size, time, .. } = *packet;
            let found = delays.get(&packet_number);
            let sent = found.map_or(time, |(sample, _)| sample.sent - recording.start);
            write!(out, "{},{packet_number},{size},{},", recording.label, micros(sent))?;
            match found {
                Some(&(sample, queueing)) => {
                    writeln!(
                        out,
                        "{},{},{}",
                        micros(sample.received),
                        micros(sample.rtt()),
                        micros(queueing)
                    )?;
                }
                None => writeln!(out, ",,")?,
            }
        }
    }
    Ok(out.flush()?)
}
