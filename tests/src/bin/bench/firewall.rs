//! What the watch for NAT costs beside a large firewall that keeps changing.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use quicstamp_tests::udp::{PORT, Receiver};
use quicstamp_tests::{NOBODY, Rig, as_user, cost};

use crate::Row;

const RULES: u32 = 10_000;
const CHANGES: u32 = 200;
const PERIOD: Duration = Duration::from_millis(50);

pub(crate) fn run() {
    let [idle, busy] = [false, true].map(share_of_a_core);
    Row {
        measure: "The daemon's CPU beside 10,000 filter rules, and 20 changes to a set each second",
        result: format!("{:.2}% of a core, and {:.2}% with no rules", busy * 100.0, idle * 100.0),
        target: "1%",
        met: busy <= 0.01,
    }
    .print();
}

/// While an untrusted user has rings.
fn share_of_a_core(has_firewall: bool) -> f64 {
    let rig = Rig::with_daemon();
    if has_firewall {
        let start = "add table ip f\nadd set ip f s { type ipv4_addr; }\nadd chain ip f c\n";
        let rule = |port| format!("add rule ip f c tcp dport {port} ip saddr @s drop\n");
        let rules = start.to_owned() + &String::from_iter((0..RULES).map(rule));
        std::fs::write(rig.path("rules"), rules).unwrap();
        Rig::sh(&rig.server, &format!("nft -f {}", rig.path("rules").display()));
    }
    let socket = Rig::bind(&rig.server, (rig.server.v4, PORT));
    let _receiver = as_user(NOBODY, || Receiver::on(socket, &rig.options()));
    let mut nft = Command::new("nft");
    let nft = nft.arg("-i").stdin(Stdio::piped()).stdout(Stdio::null());
    let mut nft = rig.server.namespace.spawn(nft).unwrap();

    let daemon = rig.daemon.as_ref().unwrap().0.id();
    let before = cost::cpu_time(daemon);
    for change in 0..CHANGES {
        if has_firewall {
            let input = nft.0.stdin.as_mut().unwrap();
            writeln!(input, "add element ip f s {{ 203.0.113.{change} }}").unwrap();
        }
        std::thread::sleep(PERIOD);
    }
    let used = cost::cpu_time(daemon) - before;
    assert_eq!(rig.status().listeners.len(), 1, "the rings were revoked");
    if has_firewall {
        let set = Rig::sh(&rig.server, "nft list set ip f s");
        assert!(set.contains(&format!("113.{}", CHANGES - 10)), "nft has not kept up");
    }
    used.div_duration_f64(PERIOD * CHANGES)
}
