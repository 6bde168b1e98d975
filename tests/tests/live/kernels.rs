//! Boots Debian's kernels in QEMU, emulated and with no outside network, and runs the main path.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use quicstamp_tests::{Rig, built, tool};

const MODULES: [&str; 6] = ["virtio_pci", "virtio_net", "veth", "8021q", "bonding", "udp_diag"];

/// Tests of this binary that run again in every guest.
const TESTS: [&str; 4] = [
    "headers::frames_in_several_buffers",
    "headers::ipv6_extension_headers",
    "listeners::every_kind_of_binding_is_stamped",
    "access::whoever_closes_their_socket_cannot_read_the_next_owner",
];

#[test]
fn linux_6_1() {
    let console = boot("6.1", &[]);
    assert!(console.contains("no hardware stamps before Linux 6.3"), "{console}");
}

#[test]
fn linux_6_12() {
    let console =
        boot("6.12", &["hardware::the_real_kfunc_on_veth_returns_zero_which_means_kernel_time"]);
    assert!(console.contains("it has no hardware clock"), "{console}");
}

fn boot(series: &str, more_tests: &[&str]) -> String {
    let rig = Rig::without_daemon();
    let (kernel, root) = (tool("KERNELS").join(series), rig.path("root"));
    let release =
        fs::read_dir(kernel.join("lib/modules")).unwrap().next().unwrap().unwrap().file_name();
    let run = |command: &mut Command| Rig::run(&rig.client, command).unwrap();

    let programs = [
        ("quicstamp", built("quicstamp")),
        ("guest", built("guest")),
        ("live", std::env::current_exe().unwrap()),
    ];
    fs::create_dir_all(root.join("bin")).unwrap();
    for (name, program) in programs.into_iter().chain([("ip", PathBuf::from("/bin/ip"))]) {
        run(Command::new("strip").arg(&program).arg("-o").arg(root.join("bin").join(name)));
        let libraries = run(Command::new("ldd").arg(&program));
        libraries
            .split_whitespace()
            .filter(|word| word.starts_with('/'))
            .for_each(|library| copy(library, &root));
    }
    copy("/bin/busybox", &root);

    let mut modprobe = Command::new("/sbin/modprobe");
    modprobe
        .args(["--config=/dev/null", "--all", "--show-depends", "--dirname"])
        .arg(&kernel)
        .arg("--set-version")
        .arg(&release);
    let mut init =
        String::from("#!/bin/busybox sh\nexport PATH=/bin\nbusybox mkdir /proc /sys /tmp\n");
    init += "busybox mount -t proc proc /proc; busybox mount -t sysfs sys /sys; busybox mount -t devtmpfs dev /dev\n";
    for module in run(modprobe.args(MODULES))
        .lines()
        .filter_map(|line| line.strip_prefix("insmod ")?.split(' ').next())
    {
        let name = Path::new(module).file_name().unwrap().display().to_string().replace(".xz", "");
        if !root.join(&name).exists() {
            let plain = Command::new("xz")
                .args(["--decompress", "--force", "--stdout", module])
                .output()
                .unwrap();
            fs::write(root.join(&name), plain.stdout).unwrap();
            init += &format!("busybox insmod /{name}\n");
        }
    }
    let tests = [&TESTS, more_tests].concat();
    init += &format!(
        "guest && live --test-threads=1 --exact {}\nbusybox poweroff -f\n",
        tests.join(" ")
    );
    fs::write(root.join("init"), init).unwrap();
    run(Command::new("sh")
        .args(["-c", "chmod +x init && find . | cpio -o -H newc > ../initramfs"])
        .current_dir(&root));

    let mut qemu = Command::new("timeout");
    qemu.args([
        "400",
        "qemu-system-x86_64",
        "-accel",
        "tcg",
        "-cpu",
        "max",
        "-m",
        "1024",
        "-nodefaults",
        "-no-reboot",
    ]);
    qemu.args([
        "-display",
        "none",
        "-serial",
        "stdio",
        "-append",
        "console=ttyS0 quiet panic=-1 quicstamp.guest",
    ]);
    qemu.arg("-kernel")
        .arg(kernel.join(format!("boot/vmlinuz-{}", release.display())))
        .arg("-initrd")
        .arg(rig.path("initramfs"));
    // Two NICs on a hub of their own, which leads nowhere else.
    for nic in ["a", "b"] {
        qemu.args([
            "-netdev",
            &format!("hubport,id={nic},hubid=0"),
            "-device",
            &format!("virtio-net-pci,netdev={nic},romfile="),
        ]);
    }
    let console = run(&mut qemu);
    let results = ["on veth", "on virtio-net", "over a VLAN", "over a bond"]
        .map(|path| format!("stamped {path}"));
    assert!(results.iter().all(|line| console.contains(line)), "{console}");
    assert!(console.contains(&format!("ok. {} passed", tests.len())), "{console}");
    console
}

fn copy(file: &str, root: &Path) {
    let target = root.join(file.trim_start_matches('/'));
    fs::create_dir_all(target.parent().unwrap()).unwrap();
    fs::copy(file, target).unwrap();
}
