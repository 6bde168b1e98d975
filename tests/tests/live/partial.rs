//! Runs that end early, and output that cannot be written. Nothing that was measured is lost.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};

use quicstamp_tests::{Rig, Testbed};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

const SERVER: &str = "192.0.2.2:4433";

/// Runs a command with `--report`, and signals it or `other` at its log's `nth` line with `cue`.
fn cut(
    rig: &Rig,
    args: &[&str],
    (cue, nth): (&str, usize),
    signal: Signal,
    other: Option<Pid>,
) -> (Value, ExitStatus) {
    let page = rig.path("page");
    let mut command = rig.quicstamp(args);
    command.arg("--json").arg("--report").arg(&page).env_remove("RUST_LOG");
    let mut run =
        rig.client.namespace.spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped())).unwrap();
    let mut log = BufReader::new(run.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    log.by_ref().filter(|line| line.contains(cue)).nth(nth).unwrap();
    kill_process(other.unwrap_or(Pid::from_child(&run.0)), signal).unwrap();

    let report: Value = serde_json::from_reader(run.0.stdout.take().unwrap()).unwrap();
    assert!(log.last().unwrap().ends_with("the result is partial") && report["partial"] == true);
    assert!(fs::read_to_string(&page).unwrap().contains("partial: "));
    fs::remove_file(page).unwrap();
    (report, run.0.wait().unwrap())
}

#[test]
fn a_signal_or_a_server_that_stops_leaves_the_figures_so_far() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 8, 100_000);
    let csv = rig.path("csv").display().to_string();
    for (signal, is_server) in [(Signal::INT, false), (Signal::TERM, true), (Signal::KILL, true)] {
        let cut = |args: &[&str], cue| {
            let (serve, _) = rig.serve(&[]);
            let other = is_server.then(|| Pid::from_child(&serve.0));
            let (report, status) =
                cut(&rig, &[args, &[SERVER, "--insecure"]].concat(), (cue, 0), signal, other);
            let expected = if is_server { (Some(1), None) } else { (None, Some(libc::SIGINT)) };
            assert_eq!((status.code(), status.signal()), expected);
            report
        };
        let report = cut(&["probe", "--duration", "3", "--csv", &csv], "measuring capacity");
        assert!(report["rtt_us"]["p50"].is_f64() && report["loss_share"] == 0.0, "{report}");
        assert_eq!(fs::read_to_string(&csv).unwrap().lines().count() - 1, report["packets_sent"]);

        if signal != Signal::KILL {
            let report = cut(&["send", "--duration", "600"], "in queues");
            let goodput = report["goodput_bps"].as_u64().unwrap();
            assert!((1..8_000_000).contains(&goodput) && report["queueing_delay_us"].is_object());
        }
    }
}

#[test]
fn an_interrupted_demo_shows_the_sources_that_it_has_finished() {
    let rig = Rig::without_daemon();
    let (report, _) = cut(&rig, &["demo", "--busy"], ("sending to", 1), Signal::INT, None);
    assert_eq!(report["sources"][0]["source"], "xdp");
}

#[test]
fn a_stream_that_fails_costs_no_file_and_causes_no_panic() {
    let rig = Rig::without_daemon();
    let (_serve, file) = (rig.serve(&[]), rig.path("file"));
    let run = |line: &str, [out, errors]: [Stdio; 2]| {
        let mut command = rig.quicstamp(&Vec::from_iter(line.split(' ')));
        command.current_dir(rig.path("")).env_remove("RUST_LOG").stdout(out).stderr(errors);
        rig.client.namespace.spawn(&mut command).unwrap().0.wait().unwrap().code().unwrap()
    };
    let closed = || io::pipe().unwrap().1.into();
    let full = || File::create("/dev/full").unwrap().into();
    for line in [
        "probe 192.0.2.2:4433 --insecure --duration 1 --csv file",
        "send 192.0.2.2:4433 --insecure --bytes 1 --json --report file",
        "rotate-key file",
    ] {
        for (streams, status) in [([closed(), closed()], 0), ([full(), full()], 1)] {
            assert_eq!(run(line, streams), status, "{line}");
            assert!(fs::metadata(&file).unwrap().len() > 0);
            fs::remove_file(&file).unwrap();
        }
    }
    for (line, status) in [
        ("decode 01 --json", 0),
        ("man", 0),
        ("completions bash", 0),
        ("status --watch", 0),
        ("decode zz", 1),
        ("status", 1),
        ("doctor missing0", 1),
        ("send 192.0.2.2:4433 --insecure --bytes 1 --report /dev/stdout", 1),
        ("--unknown", 2),
    ] {
        assert_eq!(run(line, [closed(), closed()]), status, "{line}");
        assert_eq!(run(line, [full(), full()]), status.max(1), "{line}");
    }
}
