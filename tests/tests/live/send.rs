//! `quicstamp send`

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use quicstamp_quic::Rate;
use quicstamp_testbed::{Capacity, Link, LivePath, Path, Relay};
use quicstamp_tests::{Rig, Testbed, built};
use serde_json::Value;

use crate::reverse::lines;

const SERVER: &str = "192.0.2.2:4433";

fn send(rig: &Rig, args: &[&str]) -> Result<String, String> {
    Rig::run(&rig.client, rig.quicstamp(&["send", SERVER]).args(args))
}

#[test]
fn each_controller_delivers_all_and_stamps_shorten_the_queue() {
    let rig = Rig::with_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 8, 1_000_000);
    let (_serve, fingerprint) = rig.serve(&[]);
    let [stamped, cubic, _] = ["stamped", "cubic", "bbr"].map(|controller| {
        let args = ["--json", "--fingerprint", &fingerprint, "--bytes", "1500001"];
        let report = send(&rig, &[&args[..], &["--controller", controller]].concat()).unwrap();
        let report: Value = report.parse().unwrap();
        assert!(report["controller"] == controller && report["bytes"] == 1_500_001, "{report}");
        // It cannot have ended before the link had carried it all.
        assert!(report["goodput_bps"].as_u64().unwrap() < 8_000_000, "{report}");
        report["queueing_delay_us"]["p50"].as_f64().unwrap()
    });
    assert!(stamped * 3.0 < cubic, "{stamped} and {cubic}");
}

#[test]
fn for_a_time_with_a_report() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 8, 1_000_000);
    let (_serve, page) = (rig.serve(&[]), rig.path("report.html"));
    let args = ["--insecure", "--duration", "1", "--report", page.to_str().unwrap()];
    let text = send(&rig, &args).unwrap();
    assert!(text.starts_with("goodput") && text.contains("p95") && text.contains("loss"), "{text}");
    let page = fs::read_to_string(page).unwrap();
    assert!(page.matches("<svg").count() == 2 && page.contains("controller      stamped"));
}

#[test]
fn packets_that_are_only_late_are_not_lost() {
    let rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    let link = Link::new(Capacity::steady(Rate::from_bps(10_000_000)), u64::MAX);
    let mut path = Path::new(link, Duration::from_millis(10));
    path.up.reordering = (0.05, Duration::from_millis(20));
    let socket = || Rig::bind(&rig.client, ([0_u8; 4], 0));
    let relay =
        Relay::on(LivePath::new(path), socket(), socket(), SERVER.parse().unwrap()).unwrap();
    let words = format!("send 127.0.0.1:{} --insecure --json --bytes 1M", relay.address.port());
    let report = &lines(&rig, &words).0[0];
    assert!(report["loss_share"].as_f64().unwrap() < 0.01, "{report}");
}

#[test]
fn it_outlasts_a_link_that_is_away_and_shows_the_gap() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 8, 100_000);
    let _serve = rig.serve(&[]);
    let mut send =
        rig.quicstamp(&["send", SERVER, "--insecure", "--json-lines", "--duration", "3"]);
    let mut send = rig.client.namespace.spawn(send.stdout(Stdio::piped())).unwrap();
    let lines = BufReader::new(send.0.stdout.take().unwrap()).lines();
    let mut lines = lines.map(|line| line.unwrap().parse::<Value>().unwrap());
    assert!(lines.next().unwrap()["goodput_bps"].as_u64() > Some(0));
    Rig::sh(&rig.server, "iptables -A INPUT -j DROP");
    assert_eq!(lines.by_ref().filter(|line| line["goodput_bps"] == 0).take(4).count(), 4);
    Rig::sh(&rig.server, "iptables -F");
    let report = lines.last().unwrap();
    assert!(report["partial"] == false && report["longest_gap_seconds"].as_f64() > Some(4.0));
}

#[test]
fn goodput_does_not_depend_on_stamps() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 19, 100_000);
    // This format has a sample for each ACK, and none for the other packets.
    let _serve = rig.serve(&["--ack-format", "time-stamp"]);
    let words = "send 192.0.2.2 --insecure --ack-format time-stamp --json-lines --bytes 3M";
    let (lines, _) = lines(&rig, words);
    let (report, seconds) = lines.split_last().unwrap();
    let shown: f64 = seconds.iter().map(|one| one["goodput_bps"].as_f64().unwrap() / 8.0).sum();
    let share = seconds.len() as f64 / report["seconds"].as_f64().unwrap();
    // A line that comes late is the rate of a longer time, so the sum may pass what was sent.
    let first = seconds[0]["goodput_bps"].as_u64().unwrap();
    assert!(shown >= share * 1.5e6 && first < 19_000_000, "{lines:?}");
    assert!(report["stamped_share"].as_f64() < Some(0.7), "{report}");
}

#[test]
fn a_window_that_outgrows_the_path_does_not_prolong_the_run() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 4, 1_000_000);
    let _serve = rig.serve(&[]);
    let args = ["--insecure", "--json", "--duration", "3", "--controller", "cubic"];
    let report: Value = send(&rig, &args).unwrap().parse().unwrap();
    // The link carries 1.5 MB in that time.
    assert!(report["bytes"].as_u64().unwrap() < 2_500_000, "{report}");
}

#[test]
fn a_delay_from_few_stamps_says_so_and_a_run_has_a_default_length() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 4, 100_000);
    let _serve = rig.serve(&[]);
    let short = send(&rig, &["--insecure", "--bytes", "8k"]).unwrap();
    assert!(short.contains("from only"), "{short}");
    let whole = send(&rig, &["--insecure"]).unwrap();
    let seconds = whole.lines().next().unwrap().rsplit(' ').nth(1).unwrap();
    assert!(seconds.parse::<f64>().unwrap() >= 10.0 && !whole.contains("from only"), "{whole}");
}

#[test]
fn mistakes_are_named() {
    let rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    for (args, cause) in [
        ("--insecure --reverse --bidirectional", "cannot be used with"),
        ("--insecure --bytes 1 --duration 1", "cannot be used with"),
        ("--insecure --bytes 0", "0 is not in"),
        ("--insecure --bytes 1 --controller reno", "stamped, cubic, bbr"),
        ("--insecure --bytes 1 --report /nowhere/report.html", "cannot write /nowhere"),
        ("--bytes 1", "--fingerprint"),
    ] {
        let error = send(&rig, &Vec::from_iter(args.split(' '))).unwrap_err();
        assert!(error.contains(cause), "{args}: {error}");
    }
}

#[test]
fn the_first_start_of_the_readme_works_as_pasted() {
    let blocks = include_str!("../../../README.md").split("```sh\n");
    let script = blocks
        .filter_map(|block| block.split("```").next())
        .find(|block| block.starts_with("unshare"));
    let rig = Rig::without_daemon();
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", script.unwrap()]).env("QUICSTAMP_SOCKET", rig.socket());
    shell.env("PATH", format!("{}:/usr/bin:/bin", built("quicstamp").with_file_name("").display()));
    let output = Rig::run(&rig.client, &mut shell).unwrap();
    let median = |rest: &str| rest.split(' ').next().unwrap().parse::<f64>().unwrap();
    let medians = Vec::from_iter(output.split("p50 ").skip(1).map(median));
    assert!(matches!(medians[..], [cubic, stamped] if stamped < cubic), "{output}");
}
