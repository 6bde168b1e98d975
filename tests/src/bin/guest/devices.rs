//! The main path on devices that the host's kernel may lack, and on those that refuse XDP.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use quicstamp_client::Source;
use quicstamp_daemon::Mode;
use quicstamp_tests::quic::{Pair, Setup};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, block_on, eventually};
use rustix::process::Signal;

/// The server's address on the device under test. The client's ends in 1.
const SERVER: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

pub(crate) fn run(can_trace: bool) {
    let rig = &mut Rig::without_daemon();
    let mut hardware =
        rig.quicstamp(&["daemon", "--no-pin", "--interface", "veth0", "--clock", "hardware"]);
    println!("{}", Rig::run(&rig.server, &mut hardware).unwrap_err());
    check(rig, ["veth0"; 2], (Mode::Native, Mode::Native), &["veth0"], |_| ());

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
    Rig::sh(&rig.server, "ip link add link nic name stacked type macvtap");
    let stacked = rig.verdict("stacked", &["--no-pin"]).1;
    assert!(stacked.unwrap_err().contains("below it instead: nic"));
    Rig::sh(&rig.server, "ip link delete stacked");
    let modes = [Mode::Native, Mode::Trace].map(|mode| (mode, mode));
    for mode in modes.into_iter().take(1 + usize::from(can_trace)) {
        check(rig, ["nic"; 2], mode, &["nic"], |_| ());
        check(rig, ["vlan7"; 2], mode, &["nic"], |_| ());
        check(rig, ["both"; 2], mode, &["first", "second"], |rig| add_member(rig, "second"));
        Rig::sh(&rig.client, "ip link delete second");
    }
    offloads_come_back(rig, "nic", "rx-gro-hw");
    let auto = rig.verdict("nic", &["--no-pin"]).1.unwrap();
    let why = if can_trace { auto.mode_reason } else { auto.error };
    assert!(why.unwrap().contains("loses its receive offloads"));
    refusals(rig, can_trace);
    if can_trace {
        offloads_come_back(rig, "vmware", "rx-lro");
        vmxnet3_goes_blind(rig);
        under_lockdown(rig);
    }
}

fn vmxnet3_goes_blind(rig: &mut Rig) {
    Rig::sh(&rig.client, "ip address add 198.51.100.1/24 dev nic");
    Rig::sh(&rig.server, "ip address add 198.51.100.2/24 dev vmware");
    let (socket, from) = (Rig::bind(&rig.server, ([0_u8; 4], PORT)), sender(rig));
    rig.start_logged(&["-i", "vmware"]);
    let served = rig.status().interfaces.remove(0);
    assert!(served.mode == Mode::Trace && served.blind.unwrap().contains("its LRO is on"));
    rig.stop_daemon(Signal::TERM);

    rig.start_logged(&["-i", "vmware", "--mode", "native"]);
    let receiver = Receiver::on(socket, &rig.options());
    for change in [&[][..], &["down", "up"], &["mtu 1400"]] {
        for words in change {
            Rig::sh(&rig.server, &format!("ip link set vmware {words}"));
        }
        eventually("stamps come", || {
            let payload = packet(1, 100);
            from.send_to(&payload, (SERVER, PORT)).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(50));
            receiver.look_up(&payload).is_some()
        });
    }
    assert_eq!(rig.log().matches("does not see").count(), 2, "{}", rig.log());
    rig.stop_daemon(Signal::TERM);
    Rig::sh(&rig.client, "ip -4 address flush dev nic");
    Rig::sh(&rig.server, "ip -4 address flush dev vmware");
}

/// Nothing but a reboot ends that.
fn under_lockdown(rig: &mut Rig) {
    Rig::sh(&rig.server, "busybox mount -t securityfs none /sys/kernel/security");
    fs::write("/sys/kernel/security/lockdown", "confidentiality").unwrap();
    check(rig, ["nic"; 2], (Mode::Auto, Mode::Trace), &["nic"], |_| ());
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

        let auto = rig.verdict(device, &["--no-pin"]).1.unwrap();
        assert_eq!(auto.mode == Mode::Trace, can_trace);
        assert!(can_trace || auto.error.unwrap().contains("needs Linux 6.12"));
    }
    if can_trace {
        check(rig, ["nic", "fixed"], (Mode::Auto, Mode::Trace), &["fixed"], |_| ());
        // This is the cure that the daemon names while it is blind there.
        Rig::sh(&rig.server, "ethtool -K vmware lro off");
        check(rig, ["nic", "vmware"], (Mode::Auto, Mode::Trace), &["vmware"], |_| ());
        Rig::sh(&rig.server, "ethtool -K vmware lro on");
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
