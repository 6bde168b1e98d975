//! The inside of the `quicstamp` command. Its command line is the interface, and this is none.

mod client;
mod daemon;
mod decode;
mod demo;
mod dial;
mod doctor;
mod export;
mod identity;
mod manual;
mod output;
mod partial;
mod pem;
mod probe;
mod progress;
mod reverse;
mod send;
mod serve;
mod service;
mod settings;
mod signals;
mod status;
#[doc(hidden)]
pub mod testbed;
mod text;
mod trust;
mod tuning;
mod units;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
use quicstamp_client::control::{DEFAULT_SOCKET, SOCKET_VARIABLE};
use quicstamp_proto::AckFormat;

/// Tells a QUIC sender when each of its packets arrived
///
/// With those times, the stamps, a sender can tell a queue ahead of it from delay on the way back. The
/// receiver reports them in its ACKs, as in the IETF's draft-ietf-quic-receive-ts.
///
/// To measure a path, run `serve` at one end, and `probe` or `send` at the other. That needs no root.
///
/// The daemon is optional. It stamps in XDP with the NIC's own clock, which no socket can: behind 200
/// microseconds of interrupt coalescing, gaps are off by 0.001 and not by 153. It also keeps GRO on, for
/// 6 to 13% less CPU. `doctor` says what it would gain on your host, and `demo` shows it.
#[derive(Parser)]
#[command(name = "quicstamp", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Args)]
struct Global {
    /// The daemon's socket; a leading @ makes it abstract [default: /run/quicstamp/control.sock]
    #[arg(long, global = true, env = SOCKET_VARIABLE, value_name = "PATH", display_order = 100)]
    socket: Option<PathBuf>,
    /// Print one JSON value on standard output, which after a failure has the `error`
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

impl Global {
    fn socket(&self) -> PathBuf {
        self.socket.clone().unwrap_or_else(|| DEFAULT_SOCKET.into())
    }
}

#[derive(Args)]
struct Formats {
    /// How ACKs may carry time; repeat it to offer several
    #[arg(long, value_name = "FORMAT", default_values_t = AckFormat::USUAL.to_vec(), value_parser = ack_formats())]
    ack_format: Vec<AckFormat>,
}

impl Formats {
    fn config(&self) -> Result<quicstamp_quic::Config> {
        Ok(quicstamp_quic::Config::default().ack_formats(&self.ack_format)?.clone())
    }
}

fn ack_formats() -> impl TypedValueParser<Value = AckFormat> {
    let formats = || AckFormat::ALL.iter().copied();
    PossibleValuesParser::new(formats().map(AckFormat::name))
        .map(move |name| formats().find(|format| format.name() == name).unwrap_or_default())
}

#[derive(Subcommand)]
enum Command {
    /// Attach the kernel program and grant its stamps to local servers
    Daemon(daemon::Args),
    /// Show the daemon's interfaces, listeners and counters
    Status(status::Args),
    /// Show whether the daemon would start, what it would do and gain, and each cure; change nothing
    Doctor(doctor::Args),
    /// Remove what a crashed daemon left, and restore the NIC's settings
    Detach(settings::Places),
    /// Run the whole path in private network namespaces, and compare the sources of stamps
    Demo(demo::Args),
    /// Run a QUIC server that reports receive timestamps, for `probe`, `send` and other clients
    Serve(serve::Args),
    /// Measure the path to or from a `quicstamp serve`: delay, jitter, capacity and available bandwidth
    Probe(probe::Args),
    /// Transfer to or from a `quicstamp serve` with a congestion controller: goodput, queueing delay and loss
    Send(send::Args),
    /// Add a new signing key to a key file for congestion data, or make the file
    RotateKey {
        /// The key file
        file: PathBuf,
    },
    /// Explain QUIC frames, with their timestamps and path data
    Decode(decode::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man,
    #[command(hide = true)]
    DemoServer(demo::server::Args),
}

#[doc(hidden)]
pub fn main() -> ExitCode {
    let is_json = std::env::args_os().any(|word| word == "--json" || word == "--json-lines");
    let Cli { command, global } = Cli::try_parse().unwrap_or_else(|error| {
        if is_json && error.use_stderr() {
            let text = error.to_string();
            let text = text.split("\n\n").next().unwrap_or_default();
            output::print_failure(text.trim_start_matches("error: "));
        }
        error.exit()
    });
    // The netlink crates warn of every attribute that a newer kernel has grown.
    let filter = match command {
        // Their results say where the daemon would matter.
        Command::Probe(_) | Command::Send(_) => {
            "warn,quicstamp=info,quicstamp_client=warn,quicstamp_quic=warn"
        }
        _ => "warn,quicstamp=info,netlink=error",
    };
    let mut logger =
        env_logger::Builder::from_env(env_logger::Env::new().default_filter_or(filter));
    if !matches!(command, Command::Daemon(_) | Command::Serve(_)) {
        logger.format_timestamp(None).format_level(false);
    }
    logger.format_target(false).init();

    let status = run(command, &global).map_or_else(
        |error| {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            if is_json {
                output::print_failure(&format!("{error:#}"));
            }
            daemon::exit_status(&error)
        },
        |()| 0,
    );
    signals::heed_caught();
    status.into()
}

fn run(command: Command, global: &Global) -> Result<()> {
    match command {
        Command::Daemon(args) => daemon::run(args, global),
        Command::Status(args) => status::run(&args, global),
        Command::Doctor(args) => doctor::run(args, global),
        Command::Detach(places) => daemon::detach(places, global),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man => manual::man(),
        Command::Demo(args) => demo::run(&args, global),
        Command::Serve(args) => serve::run(&args, global),
        Command::Probe(args) => probe::run(&args, global),
        Command::Send(args) => send::run(&args, global),
        Command::RotateKey { file } => serve::rotate_key(&file, global),
        Command::Decode(args) => decode::run(&args, global),
        Command::DemoServer(args) => demo::server::run(&args, global),
    }
}

/// Runs `work` on a runtime that stays on this thread, and so in its network namespace.
fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A thread may be stuck on a descriptor that a client has sent.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}
