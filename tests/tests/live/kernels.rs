//! Debian's kernels in QEMU: the main path on other devices, and the package under systemd.

use std::os::unix::fs::symlink;
use std::process::Command;

use quicstamp_tests::vm::{MOUNTS, Vm};
use quicstamp_tests::{Rig, built, tool};

const MODULES: [&str; 8] =
    ["virtio_pci", "virtio_net", "vmxnet3", "veth", "8021q", "bonding", "macvtap", "udp_diag"];

/// Tests of this binary that run again in every guest.
const TESTS: [&str; 4] = [
    "headers::frames_in_several_buffers",
    "headers::ipv6_extension_headers",
    "listeners::every_kind_of_binding_is_stamped",
    "access::whoever_closes_their_socket_cannot_read_the_next_owner",
];

#[test]
fn linux_6_1() {
    boot("6.1");
}

#[test]
fn linux_6_12() {
    boot("6.12");
}

#[test]
fn hardware_time_in_native_mode() {
    on_the_driver("times native");
}

#[test]
fn hardware_time_in_trace_mode() {
    on_the_driver("times trace");
}

#[test]
fn hardware_is_found_set_and_restored() {
    on_the_driver("settings");
}

fn on_the_driver(cases: &str) {
    let console = Vm::with_driver(cases);
    assert!(console.contains("all holds on the driver"), "{console}");
}

fn boot(series: &str) {
    let mut vm = Vm::new(series, &MODULES);
    vm.install(std::env::current_exe().unwrap(), "/bin/live");
    vm.install_guest();

    // eth0 to eth3. Only behind a tap does a virtio NIC have offloads.
    Rig::sh(&vm.rig.client, "ip link add hub up type bridge");
    for (tap, model) in [
        ("client", "virtio-net-pci,ctrl_guest_offloads=on,host_ufo=off"),
        ("server", "virtio-net-pci"),
        ("fixed", "virtio-net-pci,ctrl_guest_offloads=off"),
        ("vmware", "vmxnet3"),
    ] {
        Rig::sh(&vm.rig.client, &format!("ip tuntap add {tap} mode tap vnet_hdr"));
        Rig::sh(&vm.rig.client, &format!("ip link set {tap} up master hub"));
        vm.nic(&format!("tap,ifname={tap},script=no,downscript=no"), model);
    }
    let tests = TESTS.join(" ");
    let console = vm.boot(&format!(
        "{MOUNTS}\nguest devices {series} && live --test-threads=1 --exact {tests}"
    ));
    assert!(console.contains(&format!("ok. {} passed", TESTS.len())), "{console}");
    assert!(console.contains("it has no hardware clock"), "{console}");
}

#[test]
fn the_package_under_systemd() {
    let vm = Vm::new("6.12", &["veth", "udp_diag", "iptable_nat", "xt_REDIRECT"]);
    for extension in ["libxt_REDIRECT.so", "libxt_standard.so"] {
        vm.copy(&format!("/usr/lib/x86_64-linux-gnu/xtables/{extension}"));
    }
    vm.install(built("guest"), "/bin/guest");
    // This brings the libraries that the package depends on.
    vm.install(built("quicstamp"), "/bin/unpackaged");
    for program in [
        "/lib/systemd/systemd",
        "/bin/systemctl",
        "/bin/systemd-sysusers",
        "/bin/ip",
        "/bin/chown",
        "/bin/tar",
        "/bin/setpriv",
        "/sbin/iptables-legacy",
        "/usr/bin/install",
        "/usr/bin/dpkg",
        "/usr/bin/dpkg-deb",
        "/usr/bin/dpkg-split",
    ] {
        vm.install(program, program);
    }
    vm.run(Command::new("cp").arg(tool("PACKAGE")).arg(vm.root.join("quicstamp.deb")));
    vm.install("/bin/dash", "/bin/sh");
    for applet in ["grep", "rm", "diff", "mount"] {
        symlink("busybox", vm.root.join("bin").join(applet)).unwrap();
    }
    for target in ["sysinit", "basic", "multi-user", "shutdown"] {
        vm.write(
            &format!("/lib/systemd/system/{target}.target"),
            "[Unit]\nDefaultDependencies=no\n",
        );
    }
    for (path, contents) in [
        ("/etc/passwd", "root:x:0:0::/:/bin/sh\n"),
        ("/etc/group", "root:x:0:\n"),
        ("/etc/os-release", "ID=debian\n"),
        ("/var/lib/dpkg/status", ""),
        (
            "/etc/systemd/system/quicstamp.service.d/log.conf",
            "[Service]\nStandardError=append:/log\n",
        ),
        (
            "/etc/systemd/system/test.service",
            "[Unit]\nDefaultDependencies=no\nSuccessAction=poweroff-immediate\n\
             FailureAction=poweroff-immediate\n[Service]\nExecStart=/bin/guest systemd\nStandardOutput=tty\n",
        ),
    ] {
        vm.write(path, contents);
    }
    // The unit's sandbox cannot be built on the kernel's first file system.
    let console = vm.boot(
        "busybox mkdir /new; busybox mount -t tmpfs -o mode=755 root /new
         busybox cp -a /bin /sbin /etc /lib /lib64 /usr /var /quicstamp.deb /new
         cd /new; busybox mkdir -p dev proc run sys tmp var/tmp var/log var/lib/dpkg/updates
         exec busybox switch_root /new /lib/systemd/systemd --unit=test.service --show-status=no",
    );
    assert!(console.contains("all holds under systemd"), "{console}");
}
