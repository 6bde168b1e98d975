//! Moves the receiving half of a veth from the sender's CPU to one of its own, as a NIC has it.

use std::collections::HashSet;
use std::fs;
use std::process::Command;
use std::time::Duration;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::{Host, Rig, Testbed, cost};

/// For so long the link is not polled again after it had packets, as under interrupt coalescing.
const COALESCING: Duration = Duration::from_micros(50);

/// The kernel threads that take in a host's packets. They run the program, GRO, IP and UDP.
pub struct Napi(Vec<u32>);

impl Napi {
    /// The link must have GRO on, and its program already.
    pub fn start(host: &Host, cpus: &CpuSet) -> Self {
        let before = threads();
        // `/sys` shows the namespace that mounted it.
        let script = format!(
            "mount -t sysfs sysfs /sys; cd /sys/class/net/{}; echo {} >gro_flush_timeout; \
             echo 1 >napi_defer_hard_irqs; echo 1 >threaded",
            Testbed::INTERFACE,
            COALESCING.as_nanos()
        );
        Rig::run(host, Command::new("unshare").args(["--mount", "sh", "-ec", &script])).unwrap();
        let new = Vec::from_iter(threads().difference(&before).copied());
        assert!(!new.is_empty(), "the link has no NAPI thread");
        new.iter().for_each(|&id| sched_setaffinity(Pid::from_raw(id as i32), cpus).unwrap());
        Self(new)
    }

    pub fn cpu_time(&self) -> Duration {
        self.0.iter().copied().map(cost::cpu_time).sum()
    }
}

fn threads() -> HashSet<u32> {
    let prefix = format!("napi/{}-", Testbed::INTERFACE);
    let is_napi = |id: &u32| {
        fs::read_to_string(format!("/proc/{id}/comm")).is_ok_and(|name| name.starts_with(&prefix))
    };
    let entries = fs::read_dir("/proc").unwrap().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_napi).collect()
}

/// The buffers that the host's sockets have read over IPv4. What GRO has merged counts once.
pub fn buffers_read(host: &Host) -> u64 {
    let counters = Rig::sh(host, "cat /proc/net/snmp");
    let values = counters.lines().rfind(|line| line.starts_with("Udp: ")).unwrap();
    values.split_whitespace().nth(1).unwrap().parse().unwrap()
}
