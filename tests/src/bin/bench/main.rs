//! The benchmarks. Each figure is a ratio or a count from within one run.
//!
//! Arguments name the groups to run. Without any, all run. `links` also takes `--plot FILE`, and
//! `traces` any number of `--trace FILE`, and `--delays FILE` for the last.

mod bulk;
mod contender;
mod control;
mod datagrams;
mod firewall;
mod gaps;
mod goodput;
mod hardware;
mod idle;
mod live;
mod lookup;
mod memory;
mod probe;
mod profile;
mod recovery;
mod resume;
mod scale;
mod sources;
mod spread;
mod trace;
mod xdp;

use std::process::ExitCode;

const GROUPS: &[(&str, fn())] = &[
    ("gaps", gaps::run),
    ("hardware", hardware::run),
    ("bulk", bulk::run),
    ("datagrams", datagrams::run),
    ("xdp", xdp::run),
    ("trace", trace::run),
    ("live", live::run),
    ("lookup", lookup::run),
    ("goodput", goodput::run),
    ("profile", profile::run),
    ("sources", sources::run),
    ("compatibility", goodput::compatibility),
    ("idle", idle::run),
    ("scale", scale::run),
    ("memory", memory::run),
    ("firewall", firewall::run),
    ("recovery", recovery::run),
    ("resume", resume::run),
    ("probe", probe::run),
    ("links", control::links),
    ("troubles", control::troubles),
    ("traces", control::traces),
    ("population", control::population),
    ("video", control::video),
    ("senders", control::senders),
    ("start", control::start),
    ("sharing", control::sharing),
];

/// One line of the result.
struct Row<'a> {
    measure: &'a str,
    result: String,
    target: &'a str,
    met: bool,
}

impl Row<'_> {
    fn print(self) {
        let Self { measure, result, target, met } = self;
        println!(
            "{measure}\n    {result}\n    target {target}: {}",
            if met { "met" } else { "MISSED" }
        );
    }
}

fn main() -> ExitCode {
    let (mut wanted, mut options) = (Vec::new(), control::Options::default());
    let mut args = std::env::args().skip(1);
    while let Some(arg) = args.next() {
        if !arg.starts_with("--") {
            wanted.push(arg);
        } else if let Err(error) = options.set(&arg, args.next()) {
            eprintln!("error: {error:#}");
            return ExitCode::FAILURE;
        }
    }
    control::OPTIONS.get_or_init(|| options);
    let names = GROUPS.iter().map(|group| group.0).collect::<Vec<_>>();
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("error: there is no benchmark {unknown:?}; use {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    for (_, run) in
        GROUPS.iter().filter(|group| wanted.is_empty() || wanted.iter().any(|name| name == group.0))
    {
        run();
    }
    ExitCode::SUCCESS
}
