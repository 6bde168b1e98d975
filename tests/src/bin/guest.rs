//! The main path on devices that the host's kernel may lack. The kernel tests run it in QEMU.

use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use quicstamp_client::Source;
use quicstamp_tests::quic::{Pair, Setup};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Host, Rig, block_on, eventually};
use rustix::process::Signal;

/// The server's address on the device under test. The client's ends in 1.
const SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

fn main() {
    let command_line = std::fs::read_to_string("/proc/cmdline").unwrap();
    assert!(
        command_line.contains("quicstamp.guest"),
        "this takes over eth0 and eth1, so it runs only in the tests' virtual machine"
    );

    let rig = &mut Rig::without_daemon();
    let mut hardware =
        rig.quicstamp(&["daemon", "--no-pin", "--interface", "veth0", "--clock", "hardware"]);
    println!("{}", Rig::run(&rig.server, &mut hardware).unwrap_err());
    check(rig, "on veth", "veth0", &["veth0"], |_| ());

    for (nic, host) in [("eth0", &rig.client), ("eth1", &rig.server)] {
        let mut ip = Command::new("ip");
        assert!(
            ip.args(["link", "set", nic, "netns", &path(host), "name", "nic"])
                .status()
                .unwrap()
                .success()
        );
    }
    check(rig, "on virtio-net", "nic", &["nic"], |_| ());

    on_both(rig, "ip link add link nic name vlan7 type vlan id 7");
    check(rig, "over a VLAN", "vlan7", &["nic"], |_| ());

    on_both(rig, "ip link add both type bond mode balance-rr");
    add_member(rig, "first");
    check(rig, "over a bond", "both", &["first", "second"], |rig| add_member(rig, "second"));
}

fn path(host: &Host) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), host.namespace.as_fd().as_raw_fd())
}

fn on_both(rig: &Rig, line: &str) {
    Rig::sh(&rig.client, line);
    Rig::sh(&rig.server, line);
}

fn add_member(rig: &Rig, name: &str) {
    Rig::sh(
        &rig.client,
        &format!("ip link add {name} type veth peer name {name} netns {}", path(&rig.server)),
    );
    on_both(rig, &format!("ip link set {name} master both"));
}

/// Uploads over `device` after a `change`. The program must then stamp on each of `physical`.
fn check(rig: &mut Rig, what: &str, device: &str, physical: &[&str], change: impl FnOnce(&Rig)) {
    on_both(rig, &format!("ip link set {device} up"));
    Rig::sh(&rig.client, &format!("ip address add 198.51.100.1/24 dev {device}"));
    Rig::sh(&rig.server, &format!("ip address add {SERVER}/24 dev {device}"));
    let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "--interface", device]);
    rig.daemon = Some(Rig::launch(&rig.server, &mut daemon, &rig.socket()));
    change(rig);
    eventually("the program is on each device", || {
        rig.status().interfaces.iter().map(|one| &one.name).eq(physical)
    });

    let report = block_on(async {
        let (client, server) =
            (Setup::client(rig).build(&rig.client), Setup::server(rig).build(&rig.server));
        let pair = Pair::connect(client, server, (SERVER, PORT)).await;
        let audit = pair.audit_upload();
        pair.upload(500_000).await;
        audit.settle().await
    });
    assert!(report.from_source(Source::Xdp) == report.stamped.len() && report.stamped.len() > 300);
    assert!(
        rig.status()
            .interfaces
            .iter()
            .all(|one| one.counters.stamped > 50 && one.counters.hardware == 0)
    );
    println!("stamped {what}: {} of {} packets", report.stamped.len(), report.sent);

    rig.stop_daemon(Signal::TERM);
    on_both(rig, &format!("ip -4 address flush dev {device}"));
}
