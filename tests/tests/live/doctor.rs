//! The doctor and the daemon agree on whether that would start.

use std::fs;
use std::process::Command;

use quicstamp_tests::{Rig, bpf, built};
use rustix::process::Signal;

#[test]
fn on_every_device_in_every_mode() {
    let rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip link add taken type veth");
    Rig::sh(&rig.server, "ip link add top type bridge");
    Rig::sh(&rig.server, "ip tuntap add tunnel mode tun");
    let _link = bpf::attach_passer(&rig.server, "taken");
    let mut verdicts = String::new();
    for device in ["veth0", "taken", "top", "tunnel", "lo"] {
        for mode in ["auto", "native", "trace", "generic"] {
            verdicts.push(match rig.verdict(device, &["--no-pin", "--mode", mode]) {
                (None, _) => '?',
                (_, Ok(_)) => 'y',
                (_, Err(_)) => 'n',
            });
        }
        verdicts.push(' ');
    }
    assert_eq!(verdicts, "y?yy ynyn nnny ynyn nnny ");
}

#[test]
fn on_settings_and_on_what_a_crash_has_left() {
    let mut rig = Rig::with_bpffs();
    fs::write(rig.path("file"), "").unwrap();
    let (file, pin_dir) =
        (rig.path("file").display().to_string(), rig.pin_dir().display().to_string());
    for args in [["--clock", "hardware"], ["--socket", &file], ["--metrics", "192.0.2.77:1"]] {
        assert_eq!(rig.verdict("veth0", &[&args[..], &["--no-pin"]].concat()).0, Some(false));
    }
    rig.start_pinned(&[]);
    rig.stop_daemon(Signal::KILL);
    assert_eq!(rig.verdict("veth0", &["--no-pin"]).0, Some(false));
    assert_eq!(rig.verdict("veth0", &["--mode", "native", "--pin-dir", &pin_dir]).0, Some(true));
}

#[test]
fn without_the_privileges_that_count() {
    let rig = Rig::without_daemon();
    for (wrapper, cause) in [
        (&["unshare", "-Urn"][..], "user namespace"),
        (&["setpriv", "--bounding-set", "-net_admin"], "CAP_NET_ADMIN"),
    ] {
        for args in [["doctor", "lo"], ["daemon", "--interface=lo"]] {
            let mut command = Command::new(wrapper[0]);
            command.args(&wrapper[1..]).arg(built("quicstamp")).args(args);
            command.args(["--mode", "generic", "--no-pin", "--socket", "@none"]);
            let output = rig.server.namespace.enter(|| Ok(command.output()?)).unwrap();
            let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(!output.status.success() && text.contains(cause), "{text}");
        }
    }
}
