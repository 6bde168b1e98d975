//! Boots one of Debian's kernels in QEMU, emulated and with no outside network.
//!
//! A machine's time counts its instructions, so the load on this one changes no figure and runs out
//! no timeout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::{Rig, built, tool};

/// The start of a script that has no service manager.
pub const MOUNTS: &str = "busybox mkdir /proc /sys /tmp; busybox mount -t proc proc /proc
    busybox mount -t sysfs sys /sys; busybox mount -t devtmpfs dev /dev";

/// A machine whose files are still being put together.
pub struct Vm {
    /// Its client's namespace is where QEMU runs.
    pub rig: Rig,
    pub root: PathBuf,
    kernel: PathBuf,
    release: String,
    /// The start of `/init`.
    script: String,
    /// QEMU's options for the NICs.
    nics: Vec<String>,
}

impl Vm {
    pub fn new(series: &str, modules: &[&str]) -> Self {
        let (rig, kernel) = (Rig::without_daemon(), tool("KERNELS").join(series));
        let release = fs::read_dir(kernel.join("lib/modules")).unwrap().next().unwrap().unwrap();
        let release = release.file_name().into_string().unwrap();
        let script = "#!/bin/busybox sh\nexport PATH=/bin\n".into();
        let mut vm =
            Self { root: rig.path("root"), rig, kernel, release, script, nics: Vec::new() };
        vm.copy("/bin/busybox");

        let mut modprobe = Command::new("/sbin/modprobe");
        modprobe
            .args(["--config=/dev/null", "--all", "--show-depends", "--dirname"])
            .arg(&vm.kernel);
        let needed = vm.run(modprobe.args(["--set-version", &vm.release]).args(modules));
        for module in
            needed.lines().filter_map(|line| line.strip_prefix("insmod ")?.split(' ').next())
        {
            let name =
                Path::new(module).file_name().unwrap().display().to_string().replace(".xz", "");
            if !vm.root.join(&name).exists() {
                let mut xz = Command::new("xz");
                let plain =
                    xz.args(["--decompress", "--force", "--stdout", module]).output().unwrap();
                vm.write(&name, plain.stdout);
                vm.script += &format!("busybox insmod /{name}\n");
            }
        }
        vm
    }

    /// Runs `guest` with `args` where the test driver is loaded, and returns what the console showed.
    pub fn with_driver(args: &str) -> String {
        let vm = Self::new("6.12", &["veth", "bonding", "udp_diag"]);
        vm.write("clocknic.ko", fs::read(tool("DRIVER")).unwrap());
        vm.install_guest();
        vm.boot(&format!("{MOUNTS}\nbusybox insmod /clocknic.ko && guest {args}"))
    }

    /// Installs `guest`, and the programs that it runs.
    pub fn install_guest(&self) {
        for name in ["quicstamp", "guest"] {
            self.install(built(name), &format!("/bin/{name}"));
        }
        self.install("/bin/ip", "/bin/ip");
        self.install("/sbin/ethtool", "/bin/ethtool");
    }

    #[track_caller]
    pub fn run(&self, command: &mut Command) -> String {
        Rig::run(&self.rig.client, command).unwrap()
    }

    fn place(&self, path: &str) -> PathBuf {
        let place = self.root.join(path.trim_start_matches('/'));
        fs::create_dir_all(place.parent().unwrap()).unwrap();
        place
    }

    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.place(path), contents).unwrap();
    }

    /// Copies a file of this machine to the same path.
    pub fn copy(&self, file: &str) {
        fs::copy(file, self.place(file)).unwrap_or_else(|error| panic!("{file}: {error}"));
    }

    /// Puts `program` at `path`, and the libraries that it needs at theirs.
    pub fn install(&self, program: impl AsRef<Path>, path: &str) {
        self.run(Command::new("strip").arg(program.as_ref()).arg("-o").arg(self.place(path)));
        let libraries = self.run(Command::new("ldd").arg(program.as_ref()));
        libraries
            .split_whitespace()
            .filter(|word| word.starts_with('/'))
            .for_each(|file| self.copy(file));
    }

    /// Adds a NIC. Its `backend` must lead nowhere but to other NICs, or into the client's namespace.
    pub fn nic(&mut self, backend: &str, model: &str) {
        let id = format!("nic{}", self.nics.len());
        let (backend, model) =
            (format!("{backend},id={id}"), format!("{model},netdev={id},romfile="));
        self.nics.extend(["-netdev".into(), backend, "-device".into(), model]);
    }

    /// Runs `script` as the first process, and returns what the console showed.
    pub fn boot(self, script: &str) -> String {
        self.write("init", format!("{}{script}\nbusybox poweroff -f\n", self.script));
        let pack = "chmod +x init && find . | cpio -o -H newc > ../initramfs";
        self.run(Command::new("sh").args(["-c", pack]).current_dir(&self.root));

        let mut qemu = Command::new("timeout");
        qemu.args("900 qemu-system-x86_64 -accel tcg -cpu max -m 1024 -nodefaults".split(' '));
        qemu.args("-no-reboot -display none -serial stdio".split(' ')).args(&self.nics);
        // Idle time is skipped, unless a packet may be on its way through this machine.
        let sleep = if self.nics.is_empty() { "off" } else { "on" };
        qemu.args(["-icount", &format!("shift=0,sleep={sleep}")]);
        qemu.args(["-append", "console=ttyS0 quiet panic=-1 quicstamp.guest"]);
        qemu.arg("-kernel").arg(self.kernel.join(format!("boot/vmlinuz-{}", self.release)));
        self.run(qemu.arg("-initrd").arg(self.rig.path("initramfs")))
    }
}
