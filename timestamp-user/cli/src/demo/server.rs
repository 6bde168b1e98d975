//! The demo's server: `serve` as user `nobody`, with a choice of where its stamps come from.
//!
//! It is a child process. It prints its certificate, serves until its standard input closes, and
//! prints what it counted.

use std::io::{self, BufRead, BufReader, Lines};
use std::net::Ipv4Addr;
use std::process::{ChildStdout, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
use quicstamp_client::{
    self as client, Datagram, Listener, Monotonic, Options, Stamp, StampSource,
};
use quicstamp_daemon::Mode;
use quicstamp_quic::{Config, Gro};
use quicstamp_testbed::{Process, Testbed};
use rustls::pki_types::CertificateDer;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::identity::Identity;
use crate::{Global, output, serve};

pub(super) const PORT: u16 = 4433;
const NOBODY: u32 = 65_534;

#[derive(clap::Args)]
pub(crate) struct Args {
    source: Source,
    #[arg(long)]
    busy: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Source {
    Xdp,
    Socket,
    User,
    /// What the library does without the daemon.
    Unmerged,
}

impl Source {
    pub(super) const fn description(self, mode: Mode) -> &'static str {
        match self {
            Self::Xdp if matches!(mode, Mode::Trace) => "tracepoint stamps",
            Self::Xdp => "XDP stamps",
            Self::Socket => "a socket timestamp per buffer",
            Self::User => "a clock read in user space",
            Self::Unmerged => "a socket timestamp, GRO off",
        }
    }

    /// Behind GRO, a socket's time and a clock's are what stacks take today, and the library never.
    fn stamp(self, listener: &Listener, datagram: &Datagram<'_>) -> Option<Stamp> {
        match self {
            Self::Xdp => {
                listener.stamp(datagram).filter(|stamp| stamp.source == client::Source::Xdp)
            }
            Self::Socket | Self::Unmerged => {
                Some(Stamp::new(datagram.buffer_time?, client::Source::Socket))
            }
            Self::User => Some(Stamp::new(Monotonic::now(), client::Source::Application)),
        }
    }
}

/// The datagrams that the server read.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    pub(super) datagrams: u64,
    /// Those that shared a buffer.
    pub(super) merged: u64,
}

/// The parent's handle.
pub(super) struct Server {
    process: Process,
    output: Lines<BufReader<ChildStdout>>,
    pub(super) certificate: CertificateDer<'static>,
}

impl Server {
    pub(super) fn start(testbed: &Testbed, source: Source, busy: bool) -> Result<Self> {
        let mut command = super::own_command();
        command
            .arg("demo-server")
            .args(source.to_possible_value().map(|value| value.get_name().to_owned()));
        command.args(busy.then_some("--busy")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = testbed.server.namespace.spawn(&mut command)?;
        let mut output =
            BufReader::new(process.0.stdout.take().context("no pipe from the server")?).lines();
        let certificate = read::<Vec<u8>>(&mut output)?.into();
        Ok(Self { process, output, certificate })
    }

    pub(super) fn finish(mut self) -> Result<Counts> {
        drop(self.process.0.stdin.take());
        read(&mut self.output)
    }
}

fn read<T: DeserializeOwned>(output: &mut Lines<impl BufRead>) -> Result<T> {
    Ok(serde_json::from_str(&output.next().context("the server ended early")??)?)
}

/// The child's main function.
pub(crate) fn run(&Args { source, busy }: &Args, global: &Global) -> Result<()> {
    let socket = serve::bind((Ipv4Addr::UNSPECIFIED, PORT).into())?;
    // The demo may not depend on the host's `net.core.rmem_max`, nor change it.
    setsockopt(&socket, sockopt::RcvBufForce, &serve::RECEIVE_BUFFER)?;
    setgroups(&[])?;
    setgid(Gid::from_raw(NOBODY))?;
    setuid(Uid::from_raw(NOBODY))?;

    let listener = Listener::register(&socket, Options::default().daemon(global.socket()))?;
    if let Some(error) = listener.daemon_error() {
        bail!("{error}");
    }
    let counts = Arc::new(Mutex::new(Counts::default()));
    let counted = counts.clone();
    let mut config = Config::default();
    let gro = if source == Source::Unmerged { Gro::Off } else { Gro::On };
    config.gro(gro).source(Arc::new(move |datagram: &Datagram<'_>| {
        let mut counts = counted.lock().unwrap_or_else(PoisonError::into_inner);
        counts.datagrams += 1;
        counts.merged += u64::from(datagram.merged);
        source.stamp(&listener, datagram)
    }));

    crate::block_on(async {
        let identity = Identity::self_signed()?;
        let certificate = identity.certificate().to_vec();
        let server = serve::Server::new(&config, identity, socket, serve::Limits::DEFAULT)?;
        output::print(true, &certificate, "")?;
        if busy {
            tokio::spawn(hog_half_the_time());
        }
        let parent_is_done =
            tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink()));
        tokio::select! {
            () = server.run() => {}
            _ = parent_is_done => {}
        }
        output::print(true, &*counts.lock().unwrap_or_else(PoisonError::into_inner), "")
    })
}

/// tokio's timers are too coarse for this, so the free half is spent yielding.
async fn hog_half_the_time() {
    const HALF: Duration = Duration::from_millis(1);
    loop {
        let start = Instant::now();
        while start.elapsed() < HALF {
            std::hint::spin_loop();
        }
        while start.elapsed() < 2 * HALF {
            tokio::task::yield_now().await;
        }
    }
}
