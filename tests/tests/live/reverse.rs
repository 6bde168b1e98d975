//! Runs in which the server sends, and what the commands print for programs.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;

use quicstamp_quic::Config;
use quicstamp_quic::quinn::Binding;
use quicstamp_tests::{Rig, Testbed};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// Each line that a command prints on the client, and whether it has succeeded.
pub(crate) fn lines(rig: &Rig, words: &str) -> (Vec<Value>, bool) {
    let mut command = rig.quicstamp(&Vec::from_iter(words.split(' ')));
    command.current_dir(rig.path("")).env("SSLKEYLOGFILE", "keys");
    let output = rig.client.namespace.enter(|| Ok(command.output()?)).unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    (text.lines().map(|line| line.parse().unwrap()).collect(), output.status.success())
}

fn only(rig: &Rig, words: &str) -> Value {
    let (mut lines, _) = lines(rig, &format!("{words} --insecure --json"));
    assert_eq!(lines.len(), 1);
    lines.remove(0)
}

#[test]
fn the_way_down_is_measured_with_a_line_for_each_second() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.server, Testbed::INTERFACE, 5, 200_000);
    let _serve = rig.serve(&[]);
    let [send, probe] = ["send", "probe --csv csv --qlog qlog --report page"].map(|command| {
        let words =
            format!("{command} 192.0.2.2 --insecure --reverse --duration 2.5s --json-lines");
        let (mut lines, has_succeeded) = lines(&rig, &words);
        assert!(has_succeeded && lines.iter().all(|line| line["direction"] == "down"), "{lines:?}");
        assert!(lines[0]["second"].is_u64() && lines[0]["samples"].as_u64() > Some(0), "{lines:?}");
        lines.pop().unwrap()
    });
    assert!((1..5_000_000).contains(&send["goodput_bps"].as_u64().unwrap()), "{send}");
    assert!((4_000_000..6_000_000).contains(&probe["capacity_bps"].as_u64().unwrap()), "{probe}");
    let read = |name| fs::read_to_string(rig.path(name)).unwrap();
    assert_eq!(read("csv").lines().count() - 1, probe["packets_sent"]);
    assert!(read("qlog").contains("ACK_RECEIVE_TIMESTAMPS") && read("page").contains("own trains"));
    assert!(read("keys").contains("CLIENT_TRAFFIC_SECRET_0"));
}

#[test]
fn both_ways_at_once_show_which_has_the_queue() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 20, 15_000);
    Rig::shape(&rig.server, Testbed::INTERFACE, 4, 1_000_000);
    let _serve = rig.serve(&[]);
    let report = only(&rig, "send 192.0.2.2 --bidirectional --controller cubic --duration 2");
    let [up, down] = ["up", "down"].map(|way| {
        let [idle, loaded] = ["idle", "loaded"].map(|when| &report[way]["one_way_delay_us"][when]);
        loaded.as_f64().unwrap() - idle.as_f64().unwrap()
    });
    assert!(down > 40_000.0 && down > 3.0 * up, "{report}");
}

#[test]
fn on_a_link_of_64_kbit_no_idle_figure_is_the_commands_own() {
    let rig = Rig::without_daemon();
    for host in [&rig.client, &rig.server] {
        Rig::sh(host, "tc qdisc add dev veth0 root tbf rate 64kbit burst 1600 limit 100000");
    }
    let _serve = rig.serve(&[]);
    let (seconds, _) = lines(&rig, "probe 192.0.2.2 --insecure --duration 3 --json-lines");
    let (result, seconds) = seconds.split_last().unwrap();
    // The trickle lasts under a second. Those before and after it hold only bursts.
    let delays = seconds.iter().filter_map(|line| line["max_queueing_delay_us"].as_f64());
    assert!((1..seconds.len()).contains(&delays.clone().count()), "{seconds:?}");
    let most = result["queueing_delay_us"]["max"].as_f64().unwrap();
    assert!(delays.fold(0.0, f64::max) < most + 50_000.0, "{seconds:?} {result}");
    let report = only(&rig, "send 192.0.2.2 --bidirectional --bytes 1");
    for way in ["up", "down"] {
        assert!(report[way]["one_way_delay_us"]["idle"].as_f64().unwrap() < 20_000.0, "{report}");
    }
}

#[test]
fn a_file_that_cannot_be_written_is_an_error_beside_the_result() {
    let rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    for (words, figure) in [
        ("send 192.0.2.2 --bytes 1 --report /dev/full", "goodput_bps"),
        ("probe 192.0.2.2 --duration 1 --csv /dev/full", "packets_sent"),
    ] {
        let report = only(&rig, words);
        assert!(report["error"].as_str().unwrap().contains("/dev/full"), "{report}");
        assert!(report[figure].is_number() && report["partial"] == false, "{report}");
    }
}

#[test]
fn the_server_puts_no_search_for_an_mtu_ahead_of_a_probes_acks() {
    let rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    Rig::sh(&rig.server, "iptables -A OUTPUT -p udp -m length --length 1229:65535");
    let large = || Rig::sh(&rig.server, "iptables-save --counters");
    only(&rig, "probe 192.0.2.2 --duration 1");
    assert!(large().contains("[0:0] -A OUTPUT"), "{}", large());
    only(&rig, "send 192.0.2.2 -R --bytes 1M");
    assert!(!large().contains("[0:0] -A OUTPUT"), "{}", large());
}

#[test]
fn a_server_keeps_to_its_limit_and_each_failure_is_one_json_value() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.server, Testbed::INTERFACE, 5, 200_000);
    let _serve = rig.serve(&["--max-send-time", "1s"]);
    for (words, cause) in [
        ("send 192.0.2.2 -R", "raise its --max-send-time"),
        ("probe 192.0.2.2 -R --duration 2s", "for 1s at most"),
        ("send 192.0.2.2 -R --bytes 1G", "for 1s at most"),
        ("send 192.0.2.2 --bytes 5Mbit", "may end in k, M"),
        ("probe 198.51.100.1", "unreachable"),
    ] {
        let report = only(&rig, words);
        assert!(report["error"].as_str().unwrap().contains(cause), "{words}: {report}");
    }
    assert_eq!(only(&rig, "send 192.0.2.2 -R --bytes 64KiB")["bytes"], 65_536);
}

#[test]
fn over_a_link_local_address_and_from_a_server_that_stops() {
    let rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip address add fe80::2/64 dev veth0 nodad");
    Rig::sh(&rig.client, "ip address add fe80::1/64 dev veth0 nodad");
    Rig::shape(&rig.server, Testbed::INTERFACE, 5, 20_000);
    let (serve, _) = rig.serve(&[]);
    let mut send = rig.quicstamp(&["send", "fe80::2%veth0", "--insecure", "-R", "--json-lines"]);
    let send = send.args(["--duration", "60"]).stdout(Stdio::piped());
    let mut send = rig.client.namespace.spawn(send).unwrap();
    let mut lines = BufReader::new(send.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("\"second\""));
    kill_process(Pid::from_child(&serve.0), Signal::TERM).unwrap();
    let report: Value = lines.last().unwrap().parse().unwrap();
    assert!(report["error"].to_string().contains("stopping") && report["bytes"].as_u64() > Some(0));
}

#[test]
fn a_slow_link_is_idle_at_first_and_the_run_ends_in_time() {
    let rig = Rig::without_daemon();
    for host in [&rig.client, &rig.server] {
        Rig::sh(host, "tc qdisc add dev veth0 root tbf rate 128kbit burst 3000 limit 30000");
    }
    let _serve = rig.serve(&[]);
    let report = only(&rig, "send 192.0.2.2 --bidirectional --duration 500ms");
    for way in [&report["up"], &report["down"]] {
        assert!(way["one_way_delay_us"]["idle"].as_f64().unwrap() < 20_000.0, "{report}");
        assert!(way["bytes"].as_u64().unwrap() < 65_536, "{report}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_older_server_is_named() {
    let rig = Arc::new(Rig::without_daemon());
    let binding = Binding::new(Config::default().listener(&rig.options()));
    let crypto = binding.server_crypto(quicstamp::testbed::tls().unwrap().0).unwrap();
    let (config, socket) =
        (quinn::ServerConfig::with_crypto(crypto), Rig::bind(&rig.server, (rig.server.v4, 4433)));
    let server = binding.endpoint(Default::default(), Some(config), socket).unwrap();
    let client = tokio::task::spawn_blocking(move || only(&rig, "send 192.0.2.2 --reverse"));
    // Each release so far has done this with a request that it does not know.
    let connection = server.accept().await.unwrap().await.unwrap();
    connection.accept_bi().await.unwrap().0.reset(1_u8.into()).unwrap();
    assert!(client.await.unwrap()["error"].as_str().unwrap().contains("is older"));
}
