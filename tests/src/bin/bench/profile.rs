//! Who uses the CPU in the `goodput` upload, by `perf record`.
//!
//! Each end is one thread on a core of its own, and a share is of that thread's samples. On veth
//! the receiver's program runs in the sender's thread.
//!
//! - A sample in the kernel is the program's if the program is anywhere on its stack.
//! - A sample in user space goes to the innermost function that has an owner. The standard library,
//!   libc, the clock and tokio's `sync` have none, so they count for whoever called them.
//! - The stack reaches the library only through trait objects, so none of the library is inlined
//!   there. A feed is inlined into its reader, all of which counts as the library.
//! - The library's reading and writing of the socket count, though they replace the stack's. The
//!   kernel's time in system calls does not, nor does the cipher. `sources` includes the kernel.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::Row;
use crate::contender::Contender;
use crate::contender::Tree::This;
use crate::spread::Spread;

/// Each is a new process, since where its memory lies moves a share.
const LIVES: usize = 5;
const UPLOADS_PER_LIFE: usize = 12;

/// How many of a share's functions are listed.
const LISTED: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Owner {
    Program,
    Library,
    Other,
}

/// The samples of one process, by thread, owner and function.
#[derive(Default)]
struct Profile(HashMap<(String, Owner, String), u32>);

impl Profile {
    fn record(words: &str) -> Self {
        let mut contender = Contender::start(This, This, words);
        let directory = tempfile::tempdir().unwrap();
        let data = directory.path().join("perf.data");
        // A timer works where there are no counters. perf starts disabled, and answers each command.
        let mut perf = Command::new("perf");
        perf.args(["record", "--quiet", "--no-buildid", "--event=cpu-clock", "--freq=3989"]);
        perf.args(["--call-graph=dwarf,2048", "--mmap-pages=8M", "--delay=-1", "--control=fd:0,1"]);
        perf.arg(format!("--pid={}", contender.pid())).arg("--output").arg(&data);
        let perf = perf.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut perf = perf.expect("cannot start perf; run `cargo xtask bench profile`");
        let mut answers = BufReader::new(perf.stdout.take().unwrap()).lines();
        let mut tell = |command| {
            writeln!(perf.stdin.as_ref().unwrap(), "{command}").unwrap();
            answers.next().expect("perf has failed").unwrap();
        };
        tell("enable");
        (0..UPLOADS_PER_LIFE).for_each(|_| _ = contender.upload());
        tell("stop");
        perf.wait().unwrap();

        let mut script = Command::new("perf");
        script.args(["script", "--no-inline", "--fields=comm,ip,sym,dso", "--input"]).arg(&data);
        let output = script.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self::parse(&String::from_utf8_lossy(&output.stdout))
    }

    /// A sample is its thread's name, and then a line for each frame from the innermost on.
    fn parse(script: &str) -> Self {
        let mut profile = Self::default();
        for (thread, stack) in script.split("\n\n").filter_map(|sample| sample.split_once('\n')) {
            let frames = Vec::from_iter(stack.lines().filter_map(Frame::parse));
            let (owner, function) = attribute(&frames);
            *profile.0.entry((thread.trim().into(), owner, function.into())).or_default() += 1;
        }
        profile
    }

    /// Each of the owner's functions, in percent of the thread's samples.
    fn shares(&self, thread: &str, owner: Owner) -> impl Iterator<Item = (&str, f64)> {
        let samples = self.0.iter().filter(move |(key, _)| key.0 == thread);
        let all: u32 = samples.clone().map(|(_, count)| count).sum();
        let owned = samples.filter(move |(key, _)| key.1 == owner);
        owned.map(move |(key, &count)| (&*key.2, 100.0 * f64::from(count) / f64::from(all)))
    }
}

struct Frame<'a> {
    function: &'a str,
    file: &'a str,
    is_kernel: bool,
}

impl<'a> Frame<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (address, rest) = line.trim().split_once(' ')?;
        let (function, file) = rest.rsplit_once(" (")?;
        let is_kernel =
            u64::from_str_radix(address, 16).ok()? >> 63 == 1 || file.contains("bpf_prog");
        Some(Self { function, file, is_kernel })
    }

    fn owner(&self) -> Option<Owner> {
        const LIBRARY: [&str; 6] = [
            "quicstamp_quic",
            "quicstamp_client",
            "quicstamp_proto",
            "quicstamp_common",
            "quicstamp_estimate",
            "contender::count_samples",
        ];
        const OTHERS: [&str; 8] = [
            "quinn",
            "rustls",
            "ring::",
            "ring_core",
            "aes",
            "tokio::runtime",
            "tracing::",
            "contender::",
        ];
        let is_among = |names: &[&str]| names.iter().any(|name| self.function.contains(name));
        if is_among(&LIBRARY) {
            return Some(Owner::Library);
        }
        (self.file.contains("contender") && is_among(&OTHERS)).then_some(Owner::Other)
    }
}

/// The owner of a sample, and the function to list it under.
fn attribute<'a>(frames: &[Frame<'a>]) -> (Owner, &'a str) {
    let is_program = |frame: &Frame<'_>| frame.function.starts_with("bpf_prog_");
    let owned = match frames.first() {
        Some(innermost) if innermost.is_kernel => {
            frames.iter().any(is_program).then_some((Owner::Program, innermost.function))
        }
        _ => frames.iter().find_map(|frame| Some((frame.owner()?, frame.function))),
    };
    owned.filter(|&(owner, _)| owner != Owner::Other).unwrap_or((Owner::Other, ""))
}

fn print(measure: &str, lives: &[Profile], thread: &str, owner: Owner, target: f64) {
    let total = |life: &Profile| life.shares(thread, owner).map(|(_, share)| share).sum();
    let share = Spread::of(lives.iter().map(total));
    assert!(share.median > 0.0, "perf has named no function of this: {measure}");
    let mut functions = HashMap::<_, f64>::new();
    for (function, share) in lives.iter().flat_map(|life| life.shares(thread, owner)) {
        *functions.entry(function).or_default() += share / lives.len() as f64;
    }
    let mut functions = Vec::from_iter(functions);
    functions.sort_by(|a, b| b.1.total_cmp(&a.1));
    let mut result = format!("{share:.1}% of its core's busy time");
    for (function, share) in functions.iter().take(LISTED) {
        result += &format!("\n    {share:8.2}% {function}");
    }
    Row { measure, result, target: &format!("{target}%"), met: share.median <= target }.print();
}

pub(crate) fn run() {
    let record = |words| Vec::from_iter((0..LIVES).map(|_| Profile::record(words)));
    let (unasked, feed) = (record("native server"), record("native server client feed"));
    for (measure, lives, thread, owner, target) in [
        ("The XDP program with its helpers", &feed, "client", Owner::Program, 5.8),
        (
            "The library at a receiver whose peer asks for no stamps",
            &unasked,
            "server",
            Owner::Library,
            4.0,
        ),
        ("The library at a receiver that gives stamps", &feed, "server", Owner::Library, 9.0),
        ("The library at a sender that reads a feed", &feed, "client", Owner::Library, 6.0),
    ] {
        print(measure, lives, thread, owner, target);
    }
}
