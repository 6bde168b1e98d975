//! Addresses as people write them, and paths that QUIC cannot take.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::Stdio;

use quicstamp_tests::Rig;

#[test]
fn a_local_error_is_named_and_not_waited_out() {
    let rig = Rig::without_daemon();
    let _serve = rig.serve(&[]);
    for (change, server, cause) in [
        ("ip link", "198.51.100.1:4433", "Network is unreachable"),
        ("ip link", "192.0.2.2:9", "nothing listens on that port"),
        ("iptables -A OUTPUT -p udp -j DROP", "192.0.2.2:4433", "firewall forbids UDP"),
        ("ip link set veth0 mtu 1200", "192.0.2.2:4433", "MTU of 1200, and QUIC needs 1228"),
    ] {
        Rig::sh(&rig.client, change);
        let error = rig.probe(&[server, "--insecure"]).unwrap_err();
        assert!(error.contains(cause), "{error}");
        assert_eq!(error.contains("did not answer"), server.ends_with(":9"), "{error}");
    }
}

#[test]
fn every_address_takes_the_same_spellings() {
    let mut rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip address add fe80::2/64 dev veth0 nodad");
    for address in ["localhost:4433", "[fe80::2%veth0]:4433", "[192.0.2.2]:4433", "127.1:4433"] {
        let mut serve = rig.quicstamp(&["serve", "--listen", address]);
        let mut serve = rig.server.namespace.spawn(serve.stdout(Stdio::piped())).unwrap();
        BufReader::new(serve.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let args = ["send", address, "--insecure", "--server-name", "any", "--bytes", "1"];
        Rig::run(&rig.server, &mut rig.quicstamp(&args)).unwrap();

        if address.starts_with('[') {
            rig.start_daemon(&["--no-pin", "--metrics", address]);
        } else {
            rig.start_with(&format!("metrics = {address:?}"));
        }
        let host = address.trim_end_matches(":4433").trim_matches(['[', ']']);
        rig.server.namespace.enter(|| Ok(TcpStream::connect((host, 4433))?)).unwrap();
        rig.stop_daemon(rustix::process::Signal::TERM);
    }
    for args in [["serve", "--listen", "4433"], ["daemon", "--metrics", "::1:80"]] {
        let error = Rig::run(&rig.server, &mut rig.quicstamp(&args)).unwrap_err();
        assert!(error.contains("give HOST:PORT or [IPV6]:PORT"), "{error}");
    }
}
