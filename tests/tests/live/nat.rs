//! Where NAT may take a packet elsewhere, only trusted users get rings.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use quicstamp_client::Source::Xdp;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{NOBODY, PATIENCE, Rig, as_user, eventually};
use rustix::process::{Gid, Signal};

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
        let mut rig = Rig::without_daemon();
        rig.start_logged(&["-i", "veth0", "--mode", "native"]);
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
        for text in [status, why(&spy), rig.log()] {
            assert!(
                text.contains(r#"redir in chain "in" of table "t""#)
                    && text.contains("`trusted-users`"),
                "{text}"
            );
        }
        assert_eq!(rig.log().contains("revoked the rings of 0.0.0.0:4433"), rule_comes_later);
        assert_eq!(rig.log().matches("withheld rings from user 65534").count(), 1);
        Rig::sh(&rig.server, "nft flush chain ip t in");
        assert!(why(&register(&rig, NOBODY, 1)).contains("a rule that has been removed"));
        Rig::sh(&rig.server, "nft flush ruleset");
        eventually("it has rings", || why(&spy).is_empty());
        eventually("status has forgotten", || rig.status().withheld.is_empty());
    }
}

#[test]
fn a_flow_counts_for_as_long_as_it_is_translated() {
    let legacy = "iptables-legacy -t nat -A PREROUTING -p udp --dport 4433 -j REDIRECT --to 5000";
    for (add, remove) in [
        (&[CHAIN, DIVERT][..], "nft flush chain ip t in"),
        (&[legacy], "iptables-legacy -t nat -F"),
    ] {
        let rig = Rig::with_daemon();
        // Without a rule that needs conntrack, that would stop.
        Rig::sh(
            &rig.server,
            "nft add table ip f ; add chain ip f c { type filter hook input priority 0 ; } ; add rule ip f c ct state invalid",
        );
        add.iter().for_each(|line| drop(Rig::sh(&rig.server, line)));
        let (owner, from) = (Rig::bind(&rig.server, ([0_u8; 4], 5000)), sender(&rig));
        owner.set_read_timeout(Some(PATIENCE)).unwrap();
        let flow = |payload: &[u8]| {
            from.send_to(payload, (rig.server.v4, PORT)).unwrap();
            owner.recv(&mut [0; 100]).unwrap();
        };
        flow(&packet(1, 100));
        Rig::sh(&rig.server, remove);

        let spy = register(&rig, NOBODY, PORT);
        assert!(why(&spy).contains("a rule that has been removed"), "{}", why(&spy));
        let payloads = [(); 100].map(|()| packet(1, 100));
        assert!(payloads.iter().inspect(|one| flow(one)).all(|one| spy.look_up(one).is_none()));

        let timeout = "/proc/sys/net/netfilter/nf_conntrack_udp_timeout";
        rig.server.namespace.enter(|| Ok(std::fs::write(timeout, "1")?)).unwrap();
        flow(&packet(1, 100));
        eventually("it has rings", || why(&spy).is_empty());
    }
}

#[test]
fn a_large_firewall_that_keeps_changing_revokes_nothing() {
    let mut rig = Rig::without_daemon();
    rig.start_logged(&["-i", "veth0", "--mode", "native"]);
    let rules =
        (0..10_000).map(|port| format!("add rule ip f c tcp dport {port} ip saddr @s drop\n"));
    let start = "add table ip f\nadd set ip f s { type ipv4_addr; }\nadd chain ip f c\n";
    std::fs::write(rig.path("rules"), rules.fold(start.to_owned(), |all, one| all + &one)).unwrap();
    Rig::sh(&rig.server, &format!("nft -f {}", rig.path("rules").display()));

    let mut nft = Command::new("nft");
    let nft = nft.arg("-i").stdin(Stdio::piped()).stdout(Stdio::null());
    let mut nft = rig.server.namespace.spawn(nft).unwrap();
    let mut receivers = Vec::new();
    for round in 0..60 {
        let changes =
            format!("add element ip f s {{ 203.0.113.{round} }}\nadd rule ip f c counter\n");
        nft.0.stdin.as_mut().unwrap().write_all(changes.as_bytes()).unwrap();
        receivers.extend((round % 10 == 1).then(|| register(&rig, NOBODY, PORT + round)));
        std::thread::sleep(Duration::from_millis(20));
    }
    drop(nft.0.stdin.take());
    assert!(nft.0.wait().unwrap().success());
    assert!(Rig::sh(&rig.server, "nft list set ip f s").contains("203.0.113.59"));
    assert!(!rig.log().contains("NAT"), "{}", rig.log());
    Rig::sh(&rig.server, "nft add rule ip f c udp dport set 5000");
    eventually("that one is noticed", || rig.status().listeners.is_empty());
}

#[test]
fn an_account_that_comes_later_is_trusted_from_then_on() {
    let mut rig = Rig::with_bpffs();
    let (passwd, config) = (rig.path("passwd"), rig.path("config"));
    std::fs::write(&passwd, "").unwrap();
    rustix::mount::mount_bind(&passwd, "/etc/passwd").unwrap();
    std::fs::write(&config, "interfaces = ['veth0']\ntrusted-users = ['late']").unwrap();
    Rig::sh(&rig.server, CHAIN);
    Rig::sh(&rig.server, DIVERT);
    rig.start_logged(&["--config", config.to_str().unwrap()]);
    let mut doctor = rig.quicstamp(&["doctor", "--config", config.to_str().unwrap()]);
    let warning = "`trusted-users` names \"late\", which is unknown";
    let findings = Rig::run(&rig.server, &mut doctor).unwrap();
    assert!(findings.contains(warning), "{findings}");
    eventually("the daemon warns", || rig.log().contains(warning));
    assert!(why(&register(&rig, 7, 1)).contains("NAT"));
    std::fs::write(&passwd, "late:x:7:7::/:/bin/sh\n").unwrap();
    assert_eq!(why(&register(&rig, 7, 2)), "");
    std::fs::write(&passwd, "late:x:8:8::/:/bin/sh\n").unwrap();
    assert!(why(&register(&rig, 7, 3)).contains("NAT"), "its number has gone to another");
}

#[test]
fn a_lookup_of_an_account_that_hangs_holds_up_neither_start_nor_stop() {
    let mut rig = Rig::with_bpffs();
    Rig::sh(&rig.server, &format!("mkfifo {}", rig.path("passwd").display()));
    rustix::mount::mount_bind(rig.path("passwd"), "/etc/passwd").unwrap();
    rig.start_with("trusted-users = ['late']");
    assert_eq!(why(&register(&rig, 0, PORT)), "");
    rig.stop_daemon(Signal::TERM);
}

#[test]
fn every_kind_of_rule_counts_and_a_firewall_does_not() {
    let filter = "nft add table inet f ; add chain inet f c { type filter hook prerouting priority -300 ; } ; add rule inet f c";
    let bridge = filter.replace("inet", "bridge");
    let prefixes = "--src-pfx 2001:db8::/64 --dst-pfx 2001:db8:1::/64";
    let of_iptables = ["nft", "legacy"].into_iter().flat_map(|kind| {
        let (v4, v6) = (format!("iptables-{kind}"), format!("ip6tables-{kind}"));
        [
            (format!("{v4} -t nat -A PREROUTING -p tcp -j REDIRECT"), ""),
            (format!("{v6} -t nat -A PREROUTING -p tcp -j REDIRECT"), ""),
            (format!("{v4} -t nat -A PREROUTING ! -p tcp -j REDIRECT"), "REDIRECT"),
            (format!("{v6} -t nat -A PREROUTING -p udp -j REDIRECT"), "REDIRECT"),
            (format!("{v6} -t mangle -A PREROUTING -j DNPT {prefixes}"), "DNPT"),
            (format!("{v4} -t mangle -A PREROUTING -p udp -j TPROXY --on-port 1"), "TPROXY"),
            (format!("{v4} -t mangle -A PREROUTING -j MARK --set-mark 1"), ""),
        ]
    });
    for (line, expected) in of_iptables.chain([
        (format!("{filter} udp dport 9 ip dscp set 1 drop"), ""),
        (CHAIN.into(), ""),
        ("iptables-legacy -t nat -L".into(), ""),
        (format!("{CHAIN} ; add rule ip t in tcp dport 80 redirect to 8080"), ""),
        (format!("{CHAIN} ; add rule ip t in ip protocol tcp dnat to 192.0.2.7"), ""),
        (format!("{CHAIN} ; add rule ip t in meta l4proto != udp dnat to 192.0.2.7"), ""),
        (format!("{CHAIN} ; add rule ip t in meta l4proto != tcp dnat to 192.0.2.7"), "nat in"),
        (format!("{CHAIN} ; add rule ip t in meta l4proto {{ tcp, udp }} redirect"), "redir"),
        (format!("{filter} ip protocol tcp ip daddr set 192.0.2.7"), ""),
        (format!("{filter} udp dport set 5000"), "stateless NAT"),
        (format!("{filter} ip daddr set 192.0.2.7"), "stateless NAT"),
        (format!("{filter} @ll,288,16 set 5000"), "stateless NAT"),
        (format!("{bridge} ether daddr set 02:00:00:00:00:02"), "stateless NAT"),
        (format!("{bridge} ether saddr set 02:00:00:00:00:02"), ""),
        ("ebtables-nft -t nat -A PREROUTING -j dnat --to-dst 02:00:00:00:00:02".into(), "dnat"),
        (format!("{filter} meta l4proto udp tproxy to :5000"), "tproxy"),
        ("iptables-nft -t nat -A PREROUTING -p udp -j DNAT --to 192.0.2.7".into(), "DNAT"),
        ("iptables-nft -t nat -A POSTROUTING -j MASQUERADE".into(), "POSTROUTING"),
        (
            "iptables-legacy -t nat -A PREROUTING -p udp -j DNAT --to 192.0.2.7".into(),
            "iptables-legacy",
        ),
    ]) {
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
}

#[test]
fn probe_names_the_cause_of_socket_timestamps() {
    let mut rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    let advice = |rig: &Rig, address| {
        rig.probe(&[address, "--insecure", "--duration", "1"]).unwrap()["warnings"].to_string()
    };
    let batches = "ethtool -K veth0 rx-gro-list";
    rig.merge_at_server(Some(Duration::from_micros(500))).unwrap();
    Rig::sh(&rig.server, &format!("{batches} on"));
    assert!(advice(&rig, "192.0.2.2:4433").contains("Run `quicstamp daemon`"));
    Rig::sh(&rig.server, &format!("{batches} off"));

    Rig::sh(&rig.server, "ip link add other type veth");
    let mut elsewhere = rig.quicstamp(&["daemon", "--no-pin", "--mode=native", "-i", "other"]);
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
