//! The package's life under systemd.

use std::fs;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use quicstamp_client::{Options, Source};
use quicstamp_daemon::ethtool::{Offload, set_offload};
use quicstamp_daemon::status::Status;
use quicstamp_tests::udp::{PORT, Receiver, packet};
use quicstamp_tests::{NOBODY, Namespace, as_user, eventually};

const INSTALL: &str =
    "/usr/bin/dpkg --install --force-depends --force-bad-path --force-confold /quicstamp.deb";

fn try_sh(line: &str) -> Result<String, String> {
    let output = Command::new("sh").args(["-c", line]).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim().into();
    if output.status.success() { Ok(text) } else { Err(text) }
}

#[track_caller]
fn sh(line: &str) -> String {
    try_sh(line).unwrap_or_else(|error| panic!("{line}: {error}\n{}", log()))
}

fn log() -> String {
    fs::read_to_string("/log").unwrap_or_default()
}

fn configure(settings: &str) {
    fs::write("/etc/quicstamp/quicstamp.toml", settings).unwrap();
}

fn unit(property: &str) -> String {
    sh(&format!("systemctl show --value --property {property} quicstamp"))
}

fn status() -> Option<Status> {
    Status::query(Path::new("/run/quicstamp/control.sock")).ok()
}

fn is_attached() -> bool {
    sh("ip link show veth0").contains("xdp")
}

fn restart() {
    sh("systemctl restart quicstamp");
}

fn kill() {
    let pid = unit("MainPID");
    sh(&format!("kill -9 {pid}"));
    eventually("systemd has noticed", || unit("MainPID") != pid);
}

pub(crate) fn run() {
    sh(INSTALL);
    assert!(try_sh("systemctl start quicstamp").is_err());
    assert_eq!(
        [unit("ActiveState"), unit("ExecMainStatus"), unit("NRestarts")],
        ["failed", "78", "0"]
    );
    assert!(log().contains("`interfaces` names none"), "{}", log());

    let far = Namespace::new().unwrap();
    let there = |line: &str| far.enter(|| Ok(sh(line))).unwrap();
    let path = format!("/proc/{}/fd/{}", std::process::id(), far.as_fd().as_raw_fd());
    sh(&format!("ip link add veth0 up type veth peer name veth0 netns {path}"));
    sh("ip address add 192.0.2.2/24 dev veth0");
    there("ip address add 192.0.2.1/24 dev veth0 && ip link set veth0 up");
    let from = far.enter(|| Ok(UdpSocket::bind("192.0.2.1:0")?)).unwrap();

    configure("interfaces = ['veth0', 'late0']\nmode = 'native'");
    sh("systemctl start quicstamp");
    assert!(is_attached());
    sh("ip link add late0 type veth");
    eventually("the late one is attached", || sh("ip link show late0").contains("xdp"));

    let receiver =
        Receiver::on(UdpSocket::bind(("0.0.0.0", PORT)).unwrap(), Options::default().rings(4));
    loses_no_stamp(&receiver, &from, &[restart, kill, || drop(sh(INSTALL))]);
    legacy_tables_are_read_but_never_made();
    a_stop_detaches_whatever_came_before();

    // Pins of root's, from a daemon that was run by hand.
    let mut by_hand = Command::new("/usr/bin/quicstamp")
        .args(["daemon", "--mode=native", "-i", "veth0"])
        .spawn()
        .unwrap();
    eventually("it runs", || status().is_some());
    by_hand.kill().and_then(|()| by_hand.wait()).unwrap();
    sh("systemctl start quicstamp");
    assert!(log().lines().rev().take(4).any(|line| line.contains("took over veth0")), "{}", log());

    configure("interfaces = ['veth0']\nmode = 'trace'");
    sh("systemctl restart quicstamp");
    assert!(!is_attached());
    set_offload(index(), Offload::Gro, true).unwrap();
    far.enter(|| Ok(set_offload(index(), Offload::Tso, false)?)).unwrap();
    loses_no_stamp(&receiver, &from, &[restart]);
    assert!(unit("After").contains("network-online.target"));
    assert!(Path::new("/var/lib/quicstamp").is_dir());
    sh("/usr/bin/dpkg --remove --force-bad-path quicstamp");
    assert_eq!(fs::read_dir("/sys/fs/bpf/quicstamp").map_or(0, Iterator::count), 0);
    assert_eq!(sh("systemctl list-units --failed --no-legend"), "");
    println!("all holds under systemd");
}

fn legacy_tables_are_read_but_never_made() {
    let doctor = || {
        let capabilities = "+bpf,+net_admin,+perfmon";
        sh(&format!(
            "setpriv --reuid 9 --regid 9 --clear-groups --inh-caps {capabilities} \
             --ambient-caps {capabilities} /usr/bin/quicstamp doctor veth0 2>&1 | grep ' NAT '"
        ))
    };
    let refusal = || {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        let receiver = as_user(NOBODY, || Receiver::on(socket, Options::default().rings(4)));
        receiver.listener.daemon_error().map(|error| error.to_string())
    };
    let finding = doctor();
    assert!(finding.ends_with("none"), "{finding}");
    assert_eq!(refusal(), None);
    assert_eq!(sh("grep . /proc/net/ip_tables_names || true"), "");

    sh("/sbin/iptables-legacy -t nat -A PREROUTING -d 203.0.113.1 -j REDIRECT");
    assert!(doctor().contains("only root can tell"));
    assert!(refusal().unwrap().contains("REDIRECT in the nat table of iptables-legacy"));
    let daemon = sh(&format!("grep ^Groups /proc/{}/status", unit("MainPID")));
    assert!(
        daemon.split_whitespace().any(|group| group == "0"),
        "it cannot read the tables' names"
    );
}

fn index() -> u32 {
    nix::net::if_::if_nametoindex("veth0").unwrap()
}

/// Through each of the `events`, which bring another daemon.
fn loses_no_stamp(receiver: &Receiver, from: &UdpSocket, events: &[fn()]) {
    let is_stamped =
        || receiver.bounce(from, ([192, 0, 2, 2], PORT), &packet(1, 100)) == Some(Source::Xdp);
    let has_grant =
        || status().is_some_and(|status| status.listeners.iter().any(|one| one.sockets == 1));
    eventually("stamps come", || has_grant() && is_stamped());
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..10_000).take_while(|_| !is_done.load(Relaxed)) {
                assert!(is_stamped(), "a stamp is lost\n{}", log());
                thread::sleep(Duration::from_millis(10));
            }
        });
        for event in events {
            sh("systemctl reset-failed");
            let before = unit("MainPID");
            event();
            eventually("the next daemon has the client", has_grant);
            assert_ne!(unit("MainPID"), before);
        }
        is_done.store(true, Relaxed);
    });
}

fn a_stop_detaches_whatever_came_before() {
    let bad_restart = || {
        configure("interfaces = veth0");
        assert!(try_sh("systemctl restart quicstamp").is_err());
        configure("interfaces = ['veth0']\nmode = 'native'");
    };
    // The stop must come before the next start, however slow the machine is.
    fs::write("/etc/systemd/system/quicstamp.service.d/slow.conf", "[Service]\nRestartSec=600\n")
        .unwrap();
    sh("systemctl daemon-reload");
    for event in [|| (), kill, bad_restart] {
        sh("systemctl reset-failed && systemctl start quicstamp");
        event();
        assert!(is_attached());
        sh("systemctl stop quicstamp");
        eventually("it is detached", || !is_attached());
        eventually("all has stopped", || sh("systemctl list-jobs --no-legend").is_empty());
    }
    fs::remove_file("/etc/systemd/system/quicstamp.service.d/slow.conf").unwrap();
    sh("systemctl daemon-reload");
}
