//! `probe` against `serve`, and the files that it writes.

use std::fs;
use std::time::Duration;

use qlog::reader::{Event, QlogSeqReader};
use quicstamp_quic::AckFormat;
use quicstamp_tests::quic::Setup;
use quicstamp_tests::{Rig, Testbed, block_on, eventually, until};
use serde_json::Value;

const V4: &str = "192.0.2.2:4433";

fn brief(rig: &Rig, args: &[&str]) -> Result<Value, String> {
    rig.probe(&[args, &["--duration", "1"]].concat())
}

#[test]
fn it_finds_a_bottleneck_and_writes_its_files() {
    let rig = Rig::with_daemon();
    rig.merge_at_server(Some(Duration::from_micros(50))).unwrap();
    Rig::shape(&rig.client, Testbed::INTERFACE, 20, 100_000);
    let (_serve, fingerprint) = rig.serve(&[]);
    let [page, qlog, csv] =
        ["page", "qlog", "csv"].map(|name| rig.path(name).display().to_string());
    let args = [
        V4,
        "--fingerprint",
        &fingerprint,
        "--duration",
        "4",
        "--report",
        &page,
        "--qlog",
        &qlog,
        "--csv",
        &csv,
    ];
    // A busy machine can leave the capacity unknown.
    let mut report = Value::Null;
    eventually("a run finds a capacity", || {
        report = rig.probe(&args).unwrap();
        report["capacity_bps"].is_u64()
    });
    // How close they come is for the benchmark to say.
    assert!(
        (10_000_000..30_000_000).contains(&report["capacity_bps"].as_u64().unwrap()),
        "{report}"
    );
    assert!(report["available_bps"].as_u64() <= report["capacity_bps"].as_u64(), "{report}");
    assert_eq!((&report["source"], &report["loss_share"]), (&"xdp".into(), &0.0.into()));
    assert!(report["stamped_share"].as_f64().unwrap() > 0.99 && report["rtt_us"]["p50"].is_f64());

    let page = fs::read_to_string(page).unwrap();
    assert!(page.matches("<svg").count() == 2 && !page.contains("src=") && !page.contains("href="));
    assert!(page.contains("own trains and chirps"));
    let csv = fs::read_to_string(csv).unwrap();
    assert_eq!(csv.lines().count() - 1, report["packets_sent"]);
    assert!(csv.lines().all(|row| row.split(',').count() == 7));

    let log = fs::read(qlog).unwrap();
    let events = QlogSeqReader::new(Box::new(&log[..])).unwrap();
    let (mut timestamps, mut samples) = (0, 0);
    for event in events {
        let Event::Json(event) = event else { panic!("{event:?}") };
        match event.name.as_str() {
            "quicstamp:frames_received" => {
                timestamps += event.data["frames"][0]["timestamps"].as_array().unwrap().len()
            }
            name => samples += usize::from(name == "quicstamp:sample"),
        }
    }
    assert_eq!(samples, csv.lines().skip(1).filter(|row| !row.ends_with(',')).count());
    assert!(timestamps >= samples);
}

#[test]
fn it_says_what_it_does_not_know_and_why() {
    let rig = Rig::without_daemon();
    let serve = rig.serve(&[]);
    let report = rig
        .probe(&["[2001:db8::2]:4433", "--insecure", "--max-rate", "20", "--duration", "3"])
        .unwrap();
    assert!(report["capacity_bps"].is_null() && report["available_bps"].is_null(), "{report}");
    let warnings = report["warnings"].to_string();
    assert!(!warnings.contains("daemon") && warnings.contains("faster than"), "{report}");

    drop(serve);
    let _serve = rig.serve(&["--ack-format", "time-stamp"]);
    assert!(
        brief(&rig, &[V4, "--insecure"]).unwrap_err().contains("does not offer receive timestamps")
    );
    let mut text = rig.quicstamp(&[
        "probe",
        "localhost:4433",
        "--insecure",
        "--duration",
        "1",
        "--ack-format",
        "time-stamp",
        "--qlog",
    ]);
    let text = Rig::run(&rig.server, text.arg(rig.path("qlog"))).unwrap();
    let qlog = std::fs::read_to_string(rig.path("qlog")).unwrap();
    assert!(qlog.contains(r#""name":"TIME_STAMP""#) && qlog.contains("time_stamp_us"));
    assert!(
        text.contains("capacity          unknown") && text.contains("forward queueing  p50"),
        "{text}"
    );
}

#[test]
fn on_a_link_of_64_kbit_the_delay_is_not_its_own() {
    let rig = Rig::without_daemon();
    Rig::sh(&rig.client, "tc qdisc add dev veth0 root tbf rate 64kbit burst 1600 limit 100000");
    let _serve = rig.serve(&[]);
    // A machine that stands still during a run's first packets hides that the link is slow.
    eventually("a run finds the link idle", || {
        let report = rig.probe(&[V4, "--insecure", "--duration", "6"]).unwrap();
        println!("{report}");
        assert_eq!(report["loss_share"], 0.0);
        let figures = ["queueing_delay_us", "jitter_us", "rtt_us"];
        figures.iter().all(|figure| report[figure]["p90"].as_f64().unwrap() < 25_000.0)
    });
}

#[test]
fn a_slow_path_is_measured_by_default_or_the_run_is_called_short_or_lossy() {
    let rig = Rig::with_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 2, 100_000);
    let _serve = rig.serve(&[]);
    let report = rig.probe(&[V4, "--insecure"]).unwrap();
    assert!((1_500_000..2_500_000).contains(&report["capacity_bps"].as_u64().unwrap()), "{report}");
    // A busy machine can make the chirps disagree, but there must be enough of them.
    assert!(
        report["available_bps"].is_u64() || report["warnings"].to_string().contains("disagree"),
        "{report}"
    );

    let warnings = brief(&rig, &[V4, "--insecure"]).unwrap()["warnings"].to_string();
    assert!(warnings.contains("too short for this path"), "{warnings}");
    Rig::shape(&rig.client, Testbed::INTERFACE, 2, 4000);
    let report = rig.probe(&[V4, "--insecure", "--duration", "3"]).unwrap();
    assert!(report["warnings"].to_string().contains("too lossy"), "{report}");
}

#[test]
fn it_verifies_the_certificate() {
    let rig = Rig::without_daemon();
    let [cert, key, other] =
        ["cert", "key", "other"].map(|name| rig.path(name).display().to_string());
    let made = || rcgen::generate_simple_self_signed(["192.0.2.2".to_owned()]).unwrap();
    let identity = made();
    fs::write(&cert, identity.cert.pem()).unwrap();
    fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
    fs::write(&other, made().cert.pem()).unwrap();
    let (_serve, fingerprint) = rig.serve(&["--cert", &cert, "--key", &key]);

    brief(&rig, &[V4, "--ca", &cert]).unwrap();
    brief(&rig, &[V4, "--fingerprint", &fingerprint.to_uppercase()]).unwrap();
    for (args, cause) in [
        (&[][..], "--fingerprint"),
        (&["--ca", &other], "invalid peer certificate"),
        (&["--ca", &cert, "--server-name", "example.org"], "not valid for name"),
        (&["--fingerprint", &"00".repeat(32)], "another fingerprint"),
    ] {
        let error = brief(&rig, &[&[V4], args].concat()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn bad_input_gets_its_cause_and_costs_no_file() {
    let rig = Rig::without_daemon();
    let [old, new] = ["old", "new"].map(|name| rig.path(name).display().to_string());
    fs::write(&old, "kept").unwrap();
    for (args, cause) in [
        (&[V4, "--csv", &old, "--qlog", &new][..], "did not answer"),
        (&["192.0.2.2:"], "give HOST:PORT"),
        (&["2001:db8::2:4433"], "give HOST:PORT"),
        (&[V4, "--duration", "601"], "1s to 600s"),
        (&[V4, "--csv", &new, "--qlog", &new], "named twice"),
        (&[V4, "--max-rate", "0"], "0 is not in 10"),
        (&[V4, "--report", "/nonexistent/page"], "cannot write /nonexistent/page"),
    ] {
        let error = rig.probe(&[args, &["--insecure"]].concat()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(fs::read(old).unwrap() == b"kept" && !fs::exists(new).unwrap());
}

#[test]
fn a_server_without_the_extension_gets_a_clear_message() {
    let rig = Rig::without_daemon();
    block_on(async {
        let server = Setup::server(&rig).stock().build(&rig.server);
        let mut probe = rig.quicstamp(&["probe", V4, "--insecure"]);
        let mut probe =
            rig.client.namespace.spawn(probe.stderr(std::process::Stdio::piped())).unwrap();
        let _connection = server.accept().await;
        until("the probe has ended", || probe.0.try_wait().unwrap().is_some()).await;
        let error = std::io::read_to_string(probe.0.stderr.take().unwrap()).unwrap();
        assert!(error.contains("speaks QUIC, but does not offer receive timestamps"), "{error}");
    });
}

#[test]
fn a_server_that_gives_stamps_and_asks_for_none_is_measured() {
    for format in [AckFormat::ReceiveTs, AckFormat::ReceiveTs04, AckFormat::Mvfst] {
        let rig = Rig::with_daemon();
        let qlog = rig.path("qlog");
        let output = block_on(async {
            let server =
                Setup::server(&rig).format(format).config(|config| config.max_timestamps(0));
            let server = server.build(&rig.server);
            let mut probe =
                rig.quicstamp(&["probe", V4, "--insecure", "--json", "--duration", "1"]);
            probe.args(
                ["receive-ts", "receive-ts-04", "mvfst"].map(|name| format!("--ack-format={name}")),
            );
            probe.arg("--qlog").arg(&qlog).stdout(std::process::Stdio::piped());
            let mut probe = rig.client.namespace.spawn(&mut probe).unwrap();
            let connection = server.accept().await.unwrap();
            // It refuses the question for its sources.
            while connection.accept_bi().await.is_ok() {}
            std::io::read_to_string(probe.0.stdout.take().unwrap()).unwrap()
        });
        let report: serde_json::Value = output.parse().unwrap();
        assert!(report["stamped_share"].as_f64().unwrap() > 0.5, "{format}: {report}");
        assert!(std::fs::read_to_string(qlog).unwrap().contains("time_us"));
    }
}
