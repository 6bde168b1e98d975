//! Runs the `contender` binary, of this tree or of the last release.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use quicstamp_tests::built;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tree {
    This,
    Released,
}

impl Tree {
    fn binary(self, name: &str) -> PathBuf {
        match self {
            Self::This => built(name),
            Self::Released => built(&format!("released/{name}")),
        }
    }
}

/// What one upload has shown.
#[derive(Clone, Copy)]
pub(crate) struct Upload {
    pub(crate) gigabits: f64,
    pub(crate) cpu_seconds: f64,
    pub(crate) wire_bytes: f64,
    /// The share of the server's datagrams with a stamp of the daemon's.
    pub(crate) stamped: f64,
    /// The share of the client's ack-eliciting packets with a sample.
    pub(crate) sampled: f64,
}

/// What one paced upload has cost its receiver.
#[derive(Clone, Copy)]
pub(crate) struct Reception {
    pub(crate) gigabits: f64,
    pub(crate) nanos_per_packet: f64,
    pub(crate) packets_per_buffer: f64,
    /// The share of the packets with a stamp of the daemon's.
    pub(crate) from_daemon: f64,
    pub(crate) from_socket: f64,
}

pub(crate) struct Contender(Child, BufReader<ChildStdout>);

impl Contender {
    /// Its first run warms it up, and does not count.
    pub(crate) fn start(library: Tree, daemon: Tree, words: &str) -> Self {
        let mut command = Command::new(library.binary("contender"));
        command.arg(daemon.binary("quicstamp")).args(words.split_whitespace());
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut contender = Self(child, answers);
        contender.ask();
        contender
    }

    pub(crate) fn pid(&self) -> u32 {
        self.0.id()
    }

    fn ask(&mut self) -> Vec<f64> {
        let mut line = String::new();
        writeln!(self.0.stdin.as_ref().unwrap()).unwrap();
        self.1.read_line(&mut line).unwrap();
        assert!(!line.is_empty(), "the contender has failed");
        line.split_whitespace().map(|word| word.parse().unwrap()).collect()
    }

    pub(crate) fn upload(&mut self) -> Upload {
        let [gigabits, cpu_seconds, wire_bytes, stamped, sampled] = self.ask().try_into().unwrap();
        Upload { gigabits, cpu_seconds, wire_bytes, stamped, sampled }
    }

    /// With the word `paced`.
    pub(crate) fn reception(&mut self) -> Reception {
        let [gigabits, nanos_per_packet, packets_per_buffer, from_daemon, from_socket] =
            self.ask().try_into().unwrap();
        Reception { gigabits, nanos_per_packet, packets_per_buffer, from_daemon, from_socket }
    }

    /// With the word `idle`: the median and the p99 of the queueing delay, in microseconds.
    pub(crate) fn queueing(&mut self) -> [f64; 2] {
        self.ask().try_into().unwrap()
    }
}

impl Drop for Contender {
    /// Waiting closes its input, and so ends it.
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}
