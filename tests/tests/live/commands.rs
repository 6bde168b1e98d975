//! `status` and `demo`, as people run them.

use std::fs;
use std::process::{Command, Stdio};

use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, built, eventually};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

#[test]
fn status_shows_interfaces_listeners_and_counters() {
    let mut rig = Rig::with_daemon();
    let receiver = Receiver::new(&rig, PORT);
    for _ in 0..3 {
        receiver.bounce(&sender(&rig), (rig.server.v4, PORT), &packet(1, 100));
    }
    let text = Rig::run(&rig.client, &mut rig.quicstamp(&["status"])).unwrap();
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        words.contains("veth0 native attached") && words.contains("[::]:4433 0 1 8 16 4096"),
        "{text}"
    );

    let status: Value =
        Rig::run(&rig.client, &mut rig.quicstamp(&["status", "--json"])).unwrap().parse().unwrap();
    assert_eq!(
        status["interfaces"][0]["program_id"],
        json!(rig.attached_program("veth0").unwrap())
    );
    assert_eq!(
        (&status["counters"]["stamped"], &status["listeners"][0]["address"]),
        (&json!(3), &json!("[::]:4433"))
    );

    rig.stop_daemon(Signal::INT);
    assert_eq!((rig.attached_program("veth0"), rig.socket().exists()), (None, false));
}

#[test]
fn the_demo_needs_no_other_tool() {
    let rig = Rig::without_daemon();
    let mut demo = Command::new(built("quicstamp"));
    demo.args(["demo", "--json", "--report"]).arg(rig.path("page")).env_clear().current_dir("/");
    let output = rig.client.namespace.enter(|| Ok(demo.output()?)).unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && !log.contains("UDP GRO is off"), "{log}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let page = fs::read_to_string(rig.path("page")).unwrap();
    assert!(page.matches("<svg").count() == 3 && page.contains("a socket timestamp per buffer"));
    let rows = report["sources"].as_array().unwrap();
    assert_eq!(
        rows.iter().map(|row| &row["source"]).collect::<Vec<_>>(),
        ["xdp", "socket", "user", "unmerged"]
    );
    for row in rows {
        assert_eq!(row["merged_share"].as_f64() > Some(0.0), row["source"] != "unmerged", "{row}");
        assert!(row["stamped_share"].as_f64() > Some(0.0), "{row}");
    }
}

#[test]
fn an_interrupted_demo_leaves_nothing_behind() {
    let rig = Rig::without_daemon();
    let mut demo = rig.quicstamp(&["demo"]);
    demo.env("TMPDIR", rig.path(""))
        .current_dir(rig.path(""))
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut demo = rig.client.namespace.spawn(&mut demo).unwrap();
    let proc = |pid: &str, file: &str| {
        fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default()
    };
    let (parent, mut children) = (demo.0.id().to_string(), String::new());
    eventually("the server runs as nobody", || {
        children = proc(&parent, &format!("task/{parent}/children"));
        children
            .split_whitespace()
            .any(|child| proc(child, "status").contains("Uid:\t65534\t65534\t65534"))
    });

    kill_process(Pid::from_child(&demo.0), Signal::INT).unwrap();
    assert!(!demo.0.wait().unwrap().success());
    // The namespaces, the link and the program last only while a process holds them.
    eventually("the children are gone", || {
        children.split_whitespace().all(|child| proc(child, "cmdline").is_empty())
    });
    assert_eq!(fs::read_dir(rig.path("")).unwrap().count(), 0);
    assert_eq!(Rig::sh(&rig.client, "ip -oneline link").lines().count(), 2);
}
