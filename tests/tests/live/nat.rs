//! Where NAT may take a packet elsewhere, only trusted users get rings.

use quicstamp_client::Source::Xdp;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{NOBODY, Rig, as_user, eventually};
use rustix::process::{Gid, Signal};

use crate::bad_input::refused;

const CHAIN: &str =
    "nft add table ip t ; add chain ip t in { type nat hook prerouting priority -100 ; }";
const DIVERT: &str = "nft add rule ip t in udp dport 4433 redirect to 5000";

fn register(rig: &Rig, uid: u32, port: u16) -> Receiver {
    let socket = Rig::bind(&rig.server, ([0_u8; 4], port));
    as_user(uid, || Receiver::on(socket, &rig.options()))
}

fn why(receiver: &Receiver) -> String {
    receiver.listener.daemon_error().map(|error| error.to_string()).unwrap_or_default()
}

/// Sends 200 packets that NAT takes to port 5000, and counts those in the rings of `spy`.
fn leaked(rig: &Rig, spy: &Receiver) -> usize {
    let (owner, from) = (Rig::bind(&rig.server, ([0_u8; 4], 5000)), sender(rig));
    let is_seen = |_: &usize| {
        let payload = packet(1, 100);
        from.send_to(&payload, (rig.server.v4, PORT)).unwrap();
        owner.recv(&mut [0; 100]).unwrap();
        spy.look_up(&payload).is_some()
    };
    (0..200).filter(is_seen).count()
}

#[test]
fn a_user_gets_no_stamp_of_what_goes_elsewhere_and_is_told_why() {
    for rule_comes_later in [false, true] {
        let rig = Rig::with_daemon();
        let early = rule_comes_later.then(|| register(&rig, NOBODY, PORT));
        assert!(early.iter().all(|spy| why(spy).is_empty()));
        Rig::sh(&rig.server, CHAIN);
        Rig::sh(&rig.server, DIVERT);
        let spy = early.unwrap_or_else(|| register(&rig, NOBODY, PORT));
        if rule_comes_later {
            eventually("the library says why", || why(&spy).contains("NAT"));
        }
        assert_eq!(leaked(&rig, &spy), 0);

        let status = Rig::run(&rig.server, &mut rig.quicstamp(&["status"])).unwrap();
        for text in [status, why(&spy)] {
            assert!(
                text.contains(r#"redir in chain "in" of table "t""#)
                    && text.contains("`trusted-users`"),
                "{text}"
            );
        }
        Rig::sh(&rig.server, "nft flush chain ip t in");
        assert!(why(&register(&rig, NOBODY, 1)).contains("a rule that has been removed"));
        Rig::sh(&rig.server, "nft flush ruleset");
        eventually("it has rings", || why(&spy).is_empty());
        eventually("status has forgotten", || rig.status().withheld.is_empty());
    }
}

#[test]
fn every_kind_of_rule_counts_and_a_firewall_does_not() {
    let filter = "nft add table inet f ; add chain inet f c { type filter hook prerouting priority -300 ; } ; add rule inet f c";
    for (line, expected) in [
        (format!("{filter} udp dport 9 ip dscp set 1 drop"), ""),
        (CHAIN.into(), ""),
        ("iptables-legacy -t nat -L".into(), ""),
        (format!("{filter} udp dport set 5000"), "stateless NAT"),
        (format!("{filter} ip daddr set 192.0.2.7"), "stateless NAT"),
        (format!("{filter} meta l4proto udp tproxy to :5000"), "tproxy"),
        ("iptables-nft -t nat -A PREROUTING -p udp -j DNAT --to 192.0.2.7".into(), "DNAT"),
        ("iptables-nft -t nat -A POSTROUTING -j MASQUERADE".into(), "POSTROUTING"),
        (
            "iptables-legacy -t nat -A PREROUTING -p udp -j DNAT --to 192.0.2.7".into(),
            "iptables-legacy",
        ),
    ] {
        let rig = Rig::with_daemon();
        Rig::sh(&rig.server, &line);
        let why = why(&register(&rig, NOBODY, PORT));
        assert!(why.contains(expected) && why.is_empty() == expected.is_empty(), "{line}: {why}");
    }
}

#[test]
fn root_and_trusted_users_and_groups_keep_their_rings() {
    let mut rig = Rig::without_daemon();
    rig.start_with("trusted-users = ['nobody', 7]\ntrusted-groups = [4242]");
    Rig::sh(&rig.server, CHAIN);
    Rig::sh(&rig.server, DIVERT);
    // Only a rule like this one shows that the test above could fail.
    assert_eq!(leaked(&rig, &register(&rig, NOBODY, PORT)), 200);

    let member = std::thread::scope(|scope| {
        let join = || {
            rustix::thread::set_thread_groups(&[Gid::from_raw(4242)]).unwrap();
            register(&rig, 9, 4)
        };
        scope.spawn(join).join().unwrap()
    });
    for (port, receiver) in [(2, register(&rig, 0, 2)), (3, register(&rig, 7, 3)), (4, member)] {
        assert_eq!(
            receiver.bounce(&sender(&rig), (rig.server.v4, port), &packet(1, 100)),
            Some(Xdp)
        );
    }
    assert!(why(&register(&rig, 9, 5)).contains("user 9"));

    rig.stop_daemon(Signal::TERM);
    std::fs::write(rig.path("typo"), "interfaces = ['veth0']\ntrusted-users = ['nobdy']").unwrap();
    let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "--config"]);
    refused(&rig, daemon.arg(rig.path("typo")), &["`trusted-users`", "\"nobdy\""]);
}

#[test]
fn probe_names_the_cause_of_socket_timestamps() {
    let mut rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    let advice = |rig: &Rig, address| {
        rig.probe(&[address, "--insecure", "--duration", "1"]).unwrap()["warnings"].to_string()
    };
    assert!(advice(&rig, "192.0.2.2:4433").contains("Run `quicstamp daemon`"));

    Rig::sh(&rig.server, "ip link add other type veth");
    let mut elsewhere = rig.quicstamp(&["daemon", "--no-pin", "--interface", "other"]);
    rig.daemon = Some(Rig::launch(&rig.server, &mut elsewhere, &rig.socket()));
    eventually("it has registered", || rig.status().listeners.len() == 1);
    assert!(advice(&rig, "192.0.2.2:4433").contains("another interface"));

    Rig::sh(&rig.server, CHAIN);
    Rig::sh(&rig.server, "nft add rule ip t in udp dport 443 redirect to 4433");
    let advice = advice(&rig, "192.0.2.2:443");
    assert!(
        advice.contains("Port 443 is redirected to its port 4433") && !advice.contains("Run `"),
        "{advice}"
    );
}
