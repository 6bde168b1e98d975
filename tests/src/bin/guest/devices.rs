//! The main path on devices that the host's kernel may lack, and on those that refuse XDP.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use quicstamp_client::Source;
use quicstamp_daemon::Mode;
use quicstamp_tests::quic::{Pair, Setup};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, block_on, eventually};
use rustix::process::Signal;

/// The server's address on the device under test. The client's ends in 1.
const SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

pub(crate) fn run(can_trace: bool) {
    let rig = &mut Rig::without_daemon();
    let mut hardware =
        rig.quicstamp(&["daemon", "--no-pin", "--interface", "veth0", "--clock", "hardware"]);
    println!("{}", Rig::run(&rig.server, &mut hardware).unwrap_err());
    check(rig, ["veth0"; 2], (Mode::Auto, Mode::Native), &["veth0"], |_| ());

    for (nic, host, name) in [
        ("eth0", &rig.client, "nic"),
        ("eth1", &rig.server, "nic"),
        ("eth2", &rig.server, "fixed"),
        ("eth3", &rig.server, "vmware"),
    ] {
        let words = ["link", "set", nic, "netns", &Rig::netns(host), "name", name];
        assert!(Command::new("ip").args(words).status().unwrap().success());
    }
    // The server's NICs are on one hub. Each would otherwise answer for the address of another.
    let ignore = || Ok(fs::write("/proc/sys/net/ipv4/conf/all/arp_ignore", "1")?);
    rig.server.namespace.enter(ignore).unwrap();
    // The packets would otherwise cross the host in one piece, and not as on a wire.
    Rig::sh(&rig.client, "ethtool -K nic tx off");
    on_both(rig, "ip link add link nic name vlan7 type vlan id 7");
    on_both(rig, "ip link add both type bond mode balance-rr miimon 100");
    add_member(rig, "first");
    let modes = [Mode::Native, Mode::Trace].map(|mode| (mode, mode));
    for mode in modes.into_iter().take(1 + usize::from(can_trace)) {
        check(rig, ["nic"; 2], mode, &["nic"], |_| ());
        check(rig, ["vlan7"; 2], mode, &["nic"], |_| ());
        check(rig, ["both"; 2], mode, &["first", "second"], |rig| add_member(rig, "second"));
        Rig::sh(&rig.client, "ip link delete second");
    }
    offloads_come_back(rig, "nic", "rx-gro-hw");
    refusals(rig, can_trace);
    if can_trace {
        Rig::sh(&rig.server, "ethtool -K vmware lro on");
        offloads_come_back(rig, "vmware", "rx-lro");
    }
}

fn offloads_come_back(rig: &Rig, device: &str, offload: &str) {
    Rig::sh(&rig.server, &format!("ip link set {device} up mtu 1500"));
    let before = Rig::sh(&rig.server, &format!("ethtool -k {device}"));
    let served = rig.verdict(device, &["--no-pin", "--mode", "native"]).1.unwrap();
    println!("{device} loses {:?}", served.turned_off);
    assert_eq!(served.turned_off.contains(&offload.into()), device == "vmware");
    assert_eq!(Rig::sh(&rig.server, &format!("ethtool -k {device}")), before);
}

fn refusals(rig: &mut Rig, can_trace: bool) {
    Rig::sh(&rig.server, "ip link set vmware mtu 9000");
    let jumbo = if can_trace {
        "MTU 9000 too large for XDP; use `--mode trace`, or lower"
    } else {
        "no native XDP"
    };
    for (device, reason) in [("fixed", "GRO_HW"), ("vmware", jumbo)] {
        let (foreseen, native) = rig.verdict(device, &["--no-pin", "--mode", "native"]);
        assert!(native.as_ref().is_err_and(|error| error.contains(reason)), "{native:?}");
        assert!(foreseen == Some(false) || !can_trace, "{device}");

        let auto = rig.verdict(device, &["--no-pin"]).1;
        match &auto {
            Ok(served) => assert!(can_trace && served.mode_reason.is_some()),
            Err(error) => assert!(
                !can_trace
                    && error.contains("needs Linux 6.12")
                    && error.contains("exact stamps from their sockets"),
                "{error}"
            ),
        }
        if can_trace {
            // With LRO, vmxnet3 goes past GRO.
            Rig::sh(&rig.server, &format!("ethtool -K {device} lro off"));
            check(rig, ["nic", device], (Mode::Auto, Mode::Trace), &[device], |_| ());
        }
    }
}

fn on_both(rig: &Rig, line: &str) {
    Rig::sh(&rig.client, line);
    Rig::sh(&rig.server, line);
}

fn add_member(rig: &Rig, name: &str) {
    let far = Rig::netns(&rig.server);
    Rig::sh(&rig.client, &format!("ip link add {name} type veth peer name {name} netns {far}"));
    on_both(rig, &format!("ip link set {name} master both"));
    Rig::sh(&rig.client, &format!("ethtool -K {name} tso off tx-udp-segmentation off"));
    Rig::sh(&rig.server, &format!("ethtool -K {name} gro on"));
}

/// Uploads from the client's device to the server's after a `change`. The program must then stamp on
/// each of `physical`, in the second of the `modes`.
fn check(
    rig: &mut Rig,
    [near, device]: [&str; 2],
    (asked, taken): (Mode, Mode),
    physical: &[&str],
    change: impl FnOnce(&Rig),
) {
    for (host, device, number) in [(&rig.client, near, 1), (&rig.server, device, 2)] {
        Rig::sh(host, &format!("ip link set {device} up"));
        Rig::sh(host, &format!("ip address add 198.51.100.{number}/24 dev {device}"));
    }
    let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "--interface", device, "--mode"]);
    rig.daemon = Some(Rig::launch(&rig.server, daemon.arg(asked.to_string()), &rig.socket()));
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
    let (stamped, sampled) = (report.from_source(Source::Xdp), report.stamped.len());
    assert!(
        stamped == sampled && sampled > 300,
        "{device}: {stamped} of {sampled} are the daemon's"
    );
    assert!(
        rig.status().interfaces.iter().all(|one| one.mode == taken
            && one.counters.stamped > 50
            && one.counters.hardware == 0)
    );
    println!(
        "stamped on {device} in {taken} mode: {} of {} packets",
        report.stamped.len(),
        report.sent
    );

    rig.stop_daemon(Signal::TERM);
    Rig::sh(&rig.client, &format!("ip -4 address flush dev {near}"));
    Rig::sh(&rig.server, &format!("ip -4 address flush dev {device}"));
}
