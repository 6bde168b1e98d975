//! `quicstamp demo`: the whole path between two private network namespaces.

mod report;
mod sender;
pub(crate) mod server;

use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use quicstamp_daemon as daemon;
use quicstamp_daemon::status::Status;
use quicstamp_testbed::{Process, Testbed};

use self::report::{Report, Row};
use self::server::{Server, Source};
use crate::export::{Exports, Recording};
use crate::partial::{self, Partial};
use crate::settings::Mode;
use crate::{Global, output};

/// Abstract, and so private to the server's namespace.
const SOCKET: &str = "@quicstamp-demo";

/// Longer than the sender's gap, so that GRO fills its buffers.
const GRO_QUIET: Duration = Duration::from_micros(50);

/// This binary, even if its file has been moved or replaced.
const OWN_BINARY: &str = "/proc/self/exe";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// In place of GRO merging, keep the server's application busy 1 ms in every 2
    #[arg(long)]
    busy: bool,
    /// Where the program runs
    #[arg(long, default_value = "native")]
    mode: Mode,
    #[command(flatten)]
    exports: Exports,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let files = args.exports.open()?;
    let testbed = Testbed::new()?;
    // A veth shows the tracepoint its packets only while GRO is on, even if that holds none.
    let idle = matches!(args.mode, Mode::Trace).then_some(Duration::ZERO);
    testbed.merge_at_server(if args.busy { idle } else { Some(GRO_QUIET) })?;
    log::info!("made two network namespaces, joined by a veth pair");
    // XDP can harm nothing on a link that is the demo's own.
    let mode = if matches!(args.mode, Mode::Auto) { Mode::Native } else { args.mode }.into();
    let _daemon = start_daemon(&testbed, mode)?;

    let (mut rows, mut recordings) = (Vec::new(), Vec::new());
    let sources = [
        (Source::Xdp, "xdp"),
        (Source::Socket, "socket"),
        (Source::User, "user"),
        (Source::Unmerged, "unmerged"),
    ];
    let outcome = sources.into_iter().try_for_each(|source| {
        let (row, recording) = measure(args, &testbed, mode, source)?;
        rows.push(row);
        recordings.push(recording);
        Ok(())
    });
    if rows.is_empty() {
        return outcome;
    }
    let partial = Partial::of(&outcome);
    let report = Report::new(args.busy, mode, rows, partial.clone());
    let title = "Sources of receive timestamps";
    let written = files.write(title, &report.to_string(), &recordings, Some(report.plot()));
    output::conclude(global.json, &report, written).and(partial.verdict())
}

fn measure(
    args: &Args,
    testbed: &Testbed,
    mode: daemon::Mode,
    (source, label): (Source, &'static str),
) -> Result<(Row, Recording)> {
    log::info!("sending to an unprivileged server that reports {}", source.description(mode));
    let server = Server::start(testbed, source, args.busy)?;
    let (address, certificate) =
        ((testbed.server.v4, server::PORT).into(), server.certificate.clone());
    let trace = testbed.client.namespace.enter(|| {
        let send = sender::send(address, certificate, label, args.exports.needs_packets());
        crate::block_on(partial::unless_interrupted(send))
    })?;
    let counts = server.finish()?;
    ensure!(
        args.busy
            || mode == daemon::Mode::Generic
            || source == Source::Unmerged
            || counts.merged > 0,
        "GRO merged nothing, so the run shows nothing; try a less busy machine"
    );
    Ok((Row::new(source, mode, &trace, counts)?, trace.recording))
}

fn start_daemon(testbed: &Testbed, mode: daemon::Mode) -> Result<Process> {
    let mut command = own_command();
    command.args(["daemon", "--no-pin", "--interface", Testbed::INTERFACE]).stdout(Stdio::null());
    let mut daemon = testbed.server.namespace.spawn(command.args(["--mode", &mode.to_string()]))?;

    let deadline = Instant::now() + Duration::from_secs(15);
    loop {
        if testbed.server.namespace.enter(|| Ok(Status::query(Path::new(SOCKET))?)).is_ok() {
            log::info!("started the daemon in {mode} mode");
            return Ok(daemon);
        }
        if daemon.0.try_wait()?.is_some() || Instant::now() > deadline {
            bail!("the daemon did not start");
        }
        thread::sleep(Duration::from_millis(20));
    }
}

fn own_command() -> Command {
    use std::os::unix::process::CommandExt;

    let mut command = Command::new(OWN_BINARY);
    command.arg0("quicstamp").args(["--socket", SOCKET]).env("RUST_LOG", "error");
    command
}
