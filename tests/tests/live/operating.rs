//! What ops use: the doctor, the config file, metrics, the manual and the package.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, bpf, tool};
use rustix::process::Signal;
use serde_json::Value;

use crate::bad_input::refused;

/// Whether the doctor is content, and each check's level and cure.
fn doctor(rig: &Rig, args: &str) -> (bool, impl Fn(&str) -> String + use<>, String) {
    let mut command = rig.quicstamp(&["doctor", "--json"]);
    command.args(args.split(' '));
    let output = rig.server.namespace.enter(|| Ok(command.output()?)).unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().clone();
    assert!(
        findings.iter().all(|finding| finding["cure"].is_string() == (finding["level"] != "ok"))
    );
    let finding = move |check: &str| {
        let found = findings.iter().find(|finding| finding["check"] == check).unwrap();
        ["level", "detail", "cure"].map(|field| found[field].as_str().unwrap_or("-")).join(" | ")
    };
    (output.status.success(), finding, report["gains"][0].to_string())
}

#[test]
fn the_doctor_finds_and_changes_nothing() {
    let rig = Rig::without_daemon();
    let before = Rig::sh(&rig.server, "ip -details link show veth0");
    let (content, finding, gain) = doctor(&rig, "veth0");
    assert!(content && gain.contains("nothing as it is set now"));
    for (check, expected) in [
        ("kernel", "ok | Linux "),
        ("capabilities", "ok | "),
        ("driver", "ok | veth"),
        ("native XDP", "ok | supported"),
        ("MTU", "ok | 1500"),
        ("XDP programs", "ok | none"),
        ("hardware clock", "note | none: it has no hardware clock"),
        ("GRO", "ok | off"),
        ("NAT", "ok | none"),
        ("XDP's effects", "note | its peer can no longer send in batches"),
        ("tracepoint", "note | a veth shows the tracepoint nothing"),
        ("advice", "note | `--mode trace`, as `auto` chooses: XDP on veth0 means that its peer"),
    ] {
        assert!(finding(check).starts_with(expected), "{}", finding(check));
    }
    let settled = |link: String| {
        link.replace("state LOWERLAYERDOWN", "state UP").lines().skip(1).collect::<String>()
    };
    assert_eq!(settled(Rig::sh(&rig.server, "ip -details link show veth0")), settled(before));

    assert!(doctor(&rig, "veth0 --mode native").2.contains("little"));

    rig.merge_at_server(Some(Default::default())).unwrap();
    assert!(doctor(&rig, "veth0").2.contains("where GRO gives"));
    let text = Rig::run(&rig.server, &mut rig.quicstamp(&["doctor", "veth0"])).unwrap();
    assert!(
        text.contains("-> kernel time stands in") && text.contains("What quicstamp gains on veth0"),
        "{text}"
    );
}

#[test]
fn the_doctor_names_what_would_stop_the_daemon() {
    let mut rig = Rig::without_daemon();
    let (content, finding, _) = doctor(&rig, "lo");
    assert!(!content && finding("native XDP").contains("stamps from their sockets"));
    refused(&rig, &mut rig.quicstamp(&["doctor", "eth9"]), &["no interface"]);

    let link = bpf::attach_passer(&rig.server, "veth0");
    let (content, finding, _) = doctor(&rig, "veth0 --mode native");
    assert!(!content && finding("start").contains("\"passer\""));
    let (content, finding, _) = doctor(&rig, "veth0");
    assert!(content && finding("start") == "ok | in trace mode | -");
    assert!(finding("advice").contains("--mode trace"));
    drop(link);
    quicstamp_tests::eventually("it is detached", || rig.attached_program("veth0").is_none());
    rig.start_daemon(&["--no-pin"]);
    let (content, finding, _) = doctor(&rig, "veth0");
    assert!(content && finding("live stamps").contains("send QUIC traffic"));
}

#[test]
fn a_config_file_from_windows_and_one_with_a_typo() {
    let rig = Rig::without_daemon();
    let (file, socket) = (rig.path("quicstamp.toml"), rig.path("other.sock"));
    let mut daemon = rig.quicstamp(&["daemon", "--mode", "generic", "--config"]);
    daemon.arg(&file).env_remove("QUICSTAMP_SOCKET");
    refused(&rig, &mut daemon, &["quicstamp.toml: No such file"]);

    let text = format!(
        "\u{feff}interfaces = ['veth0']\r\nmode = 'native'\r\npin = false\r\nsocket = {socket:?}\r\n"
    );
    fs::write(&file, format!("{text}clok = 'auto'\r\n")).unwrap();
    refused(&rig, &mut daemon, &["quicstamp.toml: line 5: unknown field `clok`", "`clock`"]);

    fs::write(&file, text).unwrap();
    let _daemon = Rig::launch(&rig.server, &mut daemon, &socket);
    let status = quicstamp_daemon::status::Status::query(&socket).unwrap();
    assert_eq!(status.interfaces[0].mode, quicstamp_daemon::Mode::Generic, "the flag wins");
}

#[test]
fn metrics_are_off_until_asked_for_and_pass_promtool() {
    const ODD_NAME: &str = r#"a"b\c{d}"#;
    let mut rig = Rig::with_daemon();
    assert_eq!(Rig::sh(&rig.server, "ss --no-header --listening --tcp"), "");
    rig.stop_daemon(Signal::TERM);
    Rig::sh(&rig.server, &format!("ip link add {ODD_NAME} type veth peer name peer"));
    rig.start_daemon(&["--no-pin", "--metrics", "127.0.0.1:9464", "--interface", ODD_NAME]);
    let receiver = Receiver::new(&rig, PORT);
    receiver.bounce(&sender(&rig), (rig.server.v4, PORT), &packet(1, 100));

    let _silent = http(&rig, "");
    let status = |request| BufReader::new(http(&rig, request)).lines().next().unwrap().unwrap();
    assert!(
        status("GET / HTTP/1.1\r\n\r\n").contains("404") && status("\x01\r\n\r\n").contains("400")
    );
    let metrics = checked_metrics(&rig);
    for line in [
        r#"quicstamp_stamped_packets_total{interface="veth0",source="kernel"} 1"#,
        r#"quicstamp_shared_ring_packets_total{interface="a\"b\\c{d}"} 0"#,
        r#"quicstamp_mode{interface="veth0",mode="native"} 1"#,
        "quicstamp_listeners 1",
        &format!("quicstamp_ring_bytes {}", rig.status().ring_bytes),
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
    }
}

fn http(rig: &Rig, request: &str) -> TcpStream {
    let mut stream =
        rig.server.namespace.enter(|| Ok(TcpStream::connect("127.0.0.1:9464")?)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

/// The daemon's metrics, which promtool has found no fault with.
pub(crate) fn checked_metrics(rig: &Rig) -> String {
    let response =
        std::io::read_to_string(http(rig, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"))
            .unwrap();
    let metrics = response.split_once("\r\n\r\n").unwrap().1;
    fs::write(rig.path("metrics"), metrics).unwrap();
    let mut promtool = Command::new(tool("PROMTOOL"));
    assert!(
        promtool
            .args(["check", "metrics"])
            .stdin(File::open(rig.path("metrics")).unwrap())
            .status()
            .unwrap()
            .success()
    );
    metrics.into()
}

#[test]
fn status_watch_outlives_the_daemon() {
    let mut rig = Rig::with_daemon();
    let mut watch = rig
        .client
        .namespace
        .spawn(rig.quicstamp(&["status", "--watch", "--json"]).stdout(Stdio::piped()))
        .unwrap();
    let mut values = BufReader::new(watch.0.stdout.take().unwrap())
        .lines()
        .map(|line| line.unwrap().parse::<Value>().unwrap());
    assert_eq!(values.next().unwrap()["interfaces"][0]["clock"]["source"], "kernel");
    rig.stop_daemon(Signal::TERM);
    assert!(values.take(10).any(|value| value["error"].is_string()));
    assert!(watch.0.wait().unwrap().success(), "it ends quietly with its reader");
}

#[test]
fn the_daemon_tells_systemd_when_it_is_ready() {
    let rig = Rig::without_daemon();
    let systemd = std::os::unix::net::UnixDatagram::bind(rig.path("notify")).unwrap();
    systemd.set_read_timeout(Some(quicstamp_tests::PATIENCE)).unwrap();
    let mut daemon =
        rig.quicstamp(&["daemon", "--no-pin", "--mode=native", "--interface", "veth0"]);
    let _daemon =
        rig.server.namespace.spawn(daemon.env("NOTIFY_SOCKET", rig.path("notify"))).unwrap();
    let mut message = [0; 64];
    systemd.recv(&mut message).unwrap();
    assert!(message.starts_with(b"READY=1") && rig.attached_program("veth0").is_some());
}

#[test]
fn the_package_unpacked_elsewhere() {
    let rig = Rig::without_daemon();
    let root = rig.path("root");
    let run = |command: &mut Command| Rig::run(&rig.client, command.current_dir("/")).unwrap();
    run(Command::new("dpkg-deb").arg("--extract").args([&tool("PACKAGE"), &root]));
    assert!(
        run(Command::new(root.join("usr/bin/quicstamp")).arg("demo").env_clear())
            .contains("XDP stamps")
    );

    // The unit's programs and manual page must exist, so lay the package over /usr in private.
    let verify = r#"mount -t overlay -o "lowerdir=$0/usr:/usr" overlay /usr &&
        systemd-analyze verify "$0"/lib/systemd/system/quicstamp*.service 2>&1 &&
        systemd-analyze security --offline=true --threshold=30 "$0/lib/systemd/system/quicstamp.service" >/dev/null"#;
    let complaints = run(Command::new("unshare").args(["--mount", "sh", "-c", verify]).arg(&root));
    assert!(!complaints.contains("quicstamp"), "{complaints}");

    let manual = run(Command::new("man")
        .args(["--warnings", "--local-file"])
        .arg(root.join("usr/share/man/man1/quicstamp.1.gz")));
    assert!(
        ["doctor", "--pin-dir", "--watch", "SIGUSR2"].iter().all(|word| manual.contains(word))
            && !manual.contains("demo-server")
    );
    let complete = r#". "$0"; COMP_WORDS=(quicstamp daemon --cl); COMP_CWORD=2; _quicstamp quicstamp --cl daemon; echo "${COMPREPLY[@]}""#;
    let script = root.join("usr/share/bash-completion/completions/quicstamp");
    assert_eq!(run(Command::new("bash").args(["-c", complete]).arg(script)), "--clock\n");
}
