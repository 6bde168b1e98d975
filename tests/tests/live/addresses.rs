//! Which addresses lead to rings, and what else on a host the daemon must take in its stride.

use std::ffi::OsStr;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use quicstamp_client::Source::Xdp;
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{NOBODY, Rig, as_user, built, eventually};
use rustix::process::Signal;

use crate::bad_input::refused;

#[test]
fn local_routes_are_served_and_forwarded_traffic_is_not() {
    let rig = Rig::with_daemon();
    let wildcard = Receiver::new(&rig, PORT);
    for (prefix, via, address) in [
        ("198.51.100.0/25", IpAddr::from(rig.server.v4), "198.51.100.127"),
        ("2001:db8:7::/64", rig.server.v6.into(), "2001:db8:7::1:2"),
    ] {
        let address: IpAddr = address.parse().unwrap();
        let is_stamped = || {
            let payload = packet(1, 100);
            sender(&rig).send_to(&payload, (address, PORT)).unwrap();
            // This one comes behind it.
            wildcard.bounce_among(&sender(&rig), (via, PORT));
            wildcard.look_up(&payload).is_some()
        };
        Rig::sh(&rig.client, &format!("ip route add {prefix} via {via}"));
        Rig::sh(&rig.server, &format!("ip route add local {prefix} dev lo table 100"));
        assert!(!is_stamped());
        Rig::sh(&rig.server, &format!("ip route add local {prefix} dev lo"));
        eventually("it is served", is_stamped);
        Rig::sh(&rig.server, &format!("ip route del local {prefix} dev lo"));
        eventually("it is not served", || !is_stamped());
    }

    Rig::sh(&rig.server, "ip route add local 198.51.100.0/25 dev lo");
    let address = (Ipv4Addr::new(198, 51, 100, 9), PORT + 1);
    let bound = Receiver::on(Rig::bind(&rig.server, address), &rig.options());
    eventually("it is served", || {
        bound.bounce(&sender(&rig), address, &packet(1, 100)) == Some(Xdp)
    });
}

#[test]
fn one_users_wildcard_sockets_on_many_addresses_starve_nobody() {
    let rig = Rig::with_daemon();
    let address =
        |number: u32| Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + number);
    let batch: String =
        (0..300).map(|n| format!("address add {}/32 dev veth0\n", address(n))).collect();
    fs::write(rig.path("batch"), batch).unwrap();
    Rig::sh(&rig.server, &format!("ip -batch {}", rig.path("batch").display()));
    Rig::sh(&rig.client, "ip route add 198.18.0.0/16 via 192.0.2.2");

    let options = rig.options().rings(4).depth(256).clone();
    let register = |uid, port| {
        let socket = Rig::bind(&rig.server, (Ipv4Addr::UNSPECIFIED, port));
        (port, as_user(uid, || Receiver::on(socket, &options)))
    };
    let greedy: Vec<_> = (1000..1256).map(|port| register(NOBODY, port)).collect();
    for (port, receiver) in [&register(1, PORT), &greedy[0], &greedy[255]] {
        for to in (0..300).map(|number| (address(number), *port)) {
            assert_eq!(receiver.bounce(&sender(&rig), to, &packet(1, 100)), Some(Xdp), "{to:?}");
        }
    }
}

#[test]
fn text_that_is_not_utf_8_changes_nothing() {
    let mut rig = Rig::with_daemon();
    let (receiver, program) = (Receiver::new(&rig, PORT), rig.attached_program("veth0"));
    let ip = |rig: &Rig, line: &[u8]| {
        let words = line.split(|&byte| byte == b' ').map(OsStr::from_bytes);
        Rig::run(&rig.server, Command::new("ip").args(words)).unwrap()
    };
    ip(&rig, b"link set veth0 alias B\xfcro");
    ip(&rig, b"link property add dev veth0 altname K\xf6ln");
    ip(&rig, b"link add d\xe4 type veth");
    ip(&rig, b"address add 192.0.2.9/24 dev veth0 label veth0:\xe9");
    let is_stamped = |rig: &Rig| {
        receiver.bounce(&sender(rig), ([192, 0, 2, 9], PORT), &packet(1, 99)) == Some(Xdp)
    };
    eventually("the daemon has seen all of it", || is_stamped(&rig));
    assert_eq!(rig.status().interfaces[0].program_id.map(u64::from), program);

    rig.stop_daemon(Signal::TERM);
    rig.start_daemon(&["--no-pin"]);
    ip(&rig, b"link set veth0 down");
    ip(&rig, b"link set veth0 name n\xe4me up");
    eventually("it has the new name", || rig.status().interfaces[0].name == "n\u{fffd}me");
    eventually("it stamps again", || is_stamped(&rig));
}

#[test]
fn an_inherited_ignore_holds() {
    let mut rig = Rig::without_daemon();
    let mut nohup = Command::new("sh");
    nohup.args([
        "-c",
        r#"trap "" INT; exec nohup "$0" daemon --no-pin -i veth0 --socket "$1" >/dev/null"#,
    ]);
    rig.daemon = Some(Rig::launch(
        &rig.server,
        nohup.args([built("quicstamp"), rig.socket()]),
        &rig.socket(),
    ));
    rig.signal_daemon(Signal::HUP);
    rig.signal_daemon(Signal::INT);
    let status =
        fs::read_to_string(format!("/proc/{}/status", rig.daemon.as_ref().unwrap().0.id()))
            .unwrap();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:\t")).unwrap();
    assert_eq!(u64::from_str_radix(ignored, 16).unwrap() & 3, 3);
    assert!(rig.status().interfaces[0].program_id.is_some());
    rig.stop_daemon(Signal::TERM);

    rig.start_daemon(&["--no-pin"]);
    rig.stop_daemon(Signal::HUP);
    assert_eq!(rig.attached_program("veth0"), None);
}

#[test]
fn an_interface_from_the_file_may_come_later_and_a_file_must_name_one() {
    let rig = Rig::without_daemon();
    let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "--config"]);
    daemon.arg(rig.path("settings"));
    fs::write(rig.path("settings"), "mode = 'native'").unwrap();
    refused(&rig, &mut daemon, &["settings: `interfaces` names none"]);

    fs::write(rig.path("settings"), "interfaces = ['late0', 'veth0']\nmode = 'native'").unwrap();
    let _daemon = Rig::launch(&rig.server, &mut daemon, &rig.socket());
    assert!(rig.status().interfaces[1].error.as_ref().unwrap().contains("no interface \"late0\""));
    assert!(rig.attached_program("veth0").is_some());
    Rig::sh(&rig.server, "ip link add late0 type veth");
    eventually("it is attached", || rig.attached_program("late0").is_some());
}
