use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Deref;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;

use aya::programs::links::{FdLink, PinnedLink};
use nix::sys::socket::{setsockopt, sockopt};
use quicstamp_client::Options;
use quicstamp_daemon::status::{Interface, Status};
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_change, unmount,
};
use rustix::process::{Pid, Signal, Uid, kill_process};
use rustix::thread::{UnshareFlags, unshare_unsafe};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Host, Process, Testbed, bpf, built, eventually};

/// Two hosts, with a directory for the daemon's socket.
pub struct Rig {
    pub daemon: Option<Process>,
    testbed: Testbed,
    directory: TempDir,
}

impl Deref for Rig {
    type Target = Testbed;

    fn deref(&self) -> &Testbed {
        &self.testbed
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        let _ = unmount(self.path("bpf"), UnmountFlags::DETACH);
    }
}

impl Rig {
    pub fn without_daemon() -> Self {
        let directory = TempDir::new().unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        Self { daemon: None, testbed: Testbed::new().unwrap(), directory }
    }

    /// With a daemon on the server's link.
    pub fn with_daemon() -> Self {
        let mut rig = Self::without_daemon();
        rig.start_daemon(&["--no-pin"]);
        rig
    }

    /// With a BPF file system for [`pin_dir`](Self::pin_dir), which only this thread and what it
    /// starts can see.
    pub fn with_bpffs() -> Self {
        let rig = Self::without_daemon();
        // SAFETY: only unsharing the descriptor table would be unsound.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.unwrap();
        mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
        fs::create_dir(rig.path("bpf")).unwrap();
        mount("bpf", rig.path("bpf"), "bpf", MountFlags::empty(), None).unwrap();
        rig
    }

    pub fn pin_dir(&self) -> PathBuf {
        self.path("bpf/quicstamp")
    }

    /// The kernel's id of the one pinned link. A program stamps a moment before its link is pinned.
    pub fn pinned_link(&self) -> u32 {
        let mut links = Vec::new();
        eventually("one link is pinned", || {
            links = fs::read_dir(self.pin_dir()).unwrap().map(|entry| entry.unwrap()).collect();
            links.retain(|pin| pin.file_name().as_encoded_bytes().starts_with(b"link-"));
            links.len() == 1
        });
        FdLink::from(PinnedLink::from_pin(links[0].path()).unwrap()).info().unwrap().id()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("control.sock")
    }

    /// Options for a small listener on the server.
    pub fn options(&self) -> Options {
        Options::default().daemon(self.socket()).rings(16).depth(4096).clone()
    }

    /// The `quicstamp` binary, set to this rig's socket.
    pub fn quicstamp(&self, args: &[&str]) -> Command {
        let mut command = Command::new(built("quicstamp"));
        command
            .args(args)
            .env("QUICSTAMP_SOCKET", self.socket())
            .env("QUICSTAMP_STATE_DIR", self.path("state"))
            .env("RUST_LOG", "warn,netlink=error");
        // The tests themselves may run under `nohup`, or in a shell's background.
        let heed = || {
            for signal in [libc::SIGINT, libc::SIGHUP] {
                // SAFETY: the default action is always valid.
                unsafe { libc::signal(signal, libc::SIG_DFL) };
            }
            Ok(())
        };
        // SAFETY: the closure makes only system calls.
        unsafe { command.pre_exec(heed) };
        command
    }

    /// In native mode unless `args` name one, since `auto` leaves a veth's batches alone.
    pub fn start_daemon(&mut self, args: &[&str]) {
        let mut command = self.quicstamp(&["daemon", "--interface", Testbed::INTERFACE]);
        if !args.contains(&"--mode") {
            command.args(["--mode", "native"]);
        }
        self.daemon = Some(Self::launch(&self.server, command.args(args), &self.socket()));
    }

    /// Starts a daemon with no pins and nothing but `args`, whose [`log`](Self::log) is kept.
    pub fn start_logged(&mut self, args: &[&str]) {
        let mut command = self.quicstamp(&[&["daemon", "--no-pin"], args].concat());
        command.env("RUST_LOG", "info").stderr(fs::File::create(self.path("log")).unwrap());
        self.daemon = Some(Self::launch(&self.server, &mut command, &self.socket()));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// The same with pins, which needs [`with_bpffs`](Self::with_bpffs).
    pub fn start_pinned(&mut self, args: &[&str]) {
        let pin_dir = self.pin_dir();
        self.start_daemon(&[&["--pin-dir", pin_dir.to_str().unwrap()], args].concat());
    }

    /// The same with a file of `settings`, and no pins.
    pub fn start_with(&mut self, settings: &str) {
        let config = self.path("quicstamp.toml");
        fs::write(&config, format!("pin = false\n{settings}")).unwrap();
        self.start_daemon(&["--config", config.to_str().unwrap()]);
    }

    /// Packets cross the link one by one, as on a wire, and the server's GRO may merge them.
    pub fn like_a_wire(&self) {
        self.merge_at_server(Some(std::time::Duration::from_micros(200))).unwrap();
        Self::sh(&self.client, "ethtool -K veth0 tx-udp-segmentation off");
    }

    /// What `ip link … netns` takes for `host`.
    pub fn netns(host: &Host) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), host.namespace.as_fd().as_raw_fd())
    }

    /// Starts `quicstamp serve` on all the server's addresses, and returns its fingerprint too.
    pub fn serve(&self, args: &[&str]) -> (Process, String) {
        let mut command = self.quicstamp(&["serve", "--listen", "[::]:4433", "--json"]);
        let mut serve =
            self.server.namespace.spawn(command.args(args).stdout(Stdio::piped())).unwrap();
        let line = BufReader::new(serve.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let announced: Value = line.parse().unwrap();
        assert_eq!(announced["listen"], "[::]:4433");
        (serve, announced["certificate_sha256"].as_str().unwrap().into())
    }

    /// Runs `quicstamp probe --json` on the client.
    pub fn probe(&self, args: &[&str]) -> Result<Value, String> {
        let mut command = self.quicstamp(&["probe", "--json"]);
        Self::run(&self.client, command.args(args)).map(|output| output.parse().unwrap())
    }

    /// Starts a daemon, and waits until it answers at `socket`.
    pub fn launch(host: &Host, command: &mut Command, socket: &Path) -> Process {
        let mut daemon = host.namespace.spawn(command).unwrap();
        eventually("the daemon answers", || {
            assert_eq!(daemon.0.try_wait().unwrap(), None, "the daemon has exited");
            Status::query(socket).is_ok()
        });
        daemon
    }

    /// Asks the doctor whether a daemon would start, and then starts and stops one. The two must
    /// agree, and on the mode too unless `args` name one. Returns the doctor's answer, and the daemon's first interface or its error.
    #[track_caller]
    pub fn verdict(
        &self,
        device: &str,
        args: &[&str],
    ) -> (Option<bool>, Result<Interface, String>) {
        let mut doctor = self.quicstamp(&[&["doctor", "--json", device], args].concat());
        let output = self.server.namespace.enter(|| Ok(doctor.output()?)).unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let starts = report["starts"].as_bool();
        assert_eq!(output.status.success(), starts != Some(false));

        let mut daemon = self.quicstamp(&[&["daemon", "--interface", device], args].concat());
        let mut daemon = self.server.namespace.spawn(daemon.stderr(Stdio::piped())).unwrap();
        let mut status = None;
        eventually("the daemon has started or failed", || {
            status = Status::query(&self.socket()).ok();
            status.is_some() || daemon.0.try_wait().unwrap().is_some()
        });
        if status.is_some() {
            kill_process(Pid::from_child(&daemon.0), Signal::TERM).unwrap();
        }
        let log = std::io::read_to_string(daemon.0.stderr.take().unwrap()).unwrap();
        assert!(starts.is_none_or(|starts| starts == status.is_some()), "{report}\n{log}");
        let served = status.map(|mut status| status.interfaces.remove(0));
        if let Some(served) = served.as_ref().filter(|_| !args.contains(&"--mode")) {
            let mut findings = report["findings"].as_array().unwrap().iter();
            let advice = &findings.find(|one| one["check"] == "advice").unwrap()["detail"];
            let taken = match served.program_id {
                Some(_) => format!("`--mode {}`", served.mode),
                None => "no daemon".into(),
            };
            assert!(advice.as_str().unwrap().starts_with(&taken), "{advice}\n{log}");
        }
        (starts, served.ok_or(log))
    }

    pub fn signal_daemon(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.daemon.as_ref().unwrap().0), signal).unwrap();
    }

    pub fn stop_daemon(&mut self, signal: Signal) {
        self.signal_daemon(signal);
        let status = self.daemon.take().unwrap().0.wait().unwrap();
        assert!(status.success() || signal == Signal::KILL, "the daemon ended with {status}");
    }

    pub fn status(&self) -> Status {
        Status::query(&self.socket()).unwrap()
    }

    /// Runs `command` on `host`, and returns its output, or its errors if it fails.
    pub fn run(host: &Host, command: &mut Command) -> Result<String, String> {
        let program = command.get_program().display().to_string();
        let output = host.namespace.enter(|| Ok(command.stdin(Stdio::null()).output()?));
        let output = output.unwrap_or_else(|error| {
            panic!("cannot run {program}: {error}; run `cargo xtask test`")
        });
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// Runs a command line of iproute2's, which must succeed.
    #[track_caller]
    pub fn sh(host: &Host, line: &str) -> String {
        let mut words = line.split_whitespace().map(OsStr::new);
        Self::run(host, Command::new(words.next().unwrap()).args(words)).unwrap()
    }

    /// Makes what `host` sends on `device` a bottleneck, with a queue of up to `limit` bytes.
    pub fn shape(host: &Host, device: &str, megabits: u32, limit: u32) {
        Self::sh(
            host,
            &format!(
                "tc qdisc replace dev {device} root tbf rate {megabits}mbit burst 1600 limit {limit}"
            ),
        );
    }

    /// The daemon's program, for `BPF_PROG_TEST_RUN`.
    pub fn program(&self) -> OwnedFd {
        bpf::program_by_id(self.status().interfaces[0].program_id.unwrap())
    }

    /// The id of the XDP program on one of the server's devices, as the kernel tells it.
    pub fn attached_program(&self, device: &str) -> Option<u64> {
        let links = Self::sh(&self.server, &format!("ip -json link show dev {device}"));
        serde_json::from_str::<Value>(&links).unwrap()[0]["xdp"]["prog"]["id"].as_u64()
    }

    /// A socket on `host` whose buffer outlasts any stall of a busy test machine.
    pub fn bind(host: &Host, address: impl Into<SocketAddr>) -> UdpSocket {
        let address = address.into();
        let socket = host.namespace.enter(|| Ok(UdpSocket::bind(address)?)).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        socket
    }
}

/// Runs `work` on a thread that has become `uid`, and so lost all capabilities.
pub fn as_user<T: Send>(uid: u32, work: impl FnOnce() -> T + Send) -> T {
    let work = || {
        rustix::thread::set_thread_uid(Uid::from_raw(uid)).unwrap();
        work()
    };
    thread::scope(|scope| scope.spawn(work).join().unwrap())
}
