//! A link of the test driver in `tests/driver`, which only a virtual machine has loaded.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use quicstamp_client::Monotonic;
use quicstamp_daemon::ethtool;
use quicstamp_daemon::hardware::Stamping;

use crate::{Rig, Testbed};

/// How long the NIC holds an interrupt back.
pub const COALESCING: Duration = Duration::from_micros(200);

/// The driver's `enum quirk` says what each does.
#[derive(Clone, Copy)]
pub enum Quirk {
    NoXdpFunction = 1,
    ClockWhileUp = 2,
    NoStamps = 4,
    Pointers = 8,
}

#[derive(Clone, Copy, Default)]
pub struct Settings<'a> {
    pub quirks: &'a [Quirk],
    /// Zero is no limit.
    pub megabits: u32,
    /// For so long a new filter or program takes the link down.
    pub reset: Duration,
}

/// The ways in which a clock comes to step.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// `clock_settime`
    Set,
    /// `clock_adjtime`
    Shift,
    /// Within the NIC.
    Unannounced,
}

pub struct Nic {
    file: File,
    /// The first half of the driver's `struct settings`.
    lasting: [u32; 4],
    arrivals: HashMap<[u8; 8], Monotonic>,
    /// On the server.
    pub name: String,
}

impl Nic {
    /// Joins the client's `wireN` to the server's `nicN`. Both are down.
    pub fn plug(rig: &Rig, number: u32, settings: Settings<'_>) -> Self {
        let file = File::options().read(true).write(true).open("/dev/clocknic").unwrap();
        let name = format!("nic{number}");
        let mut nic = Self { file, lasting: [0; _], arrivals: HashMap::new(), name };
        let make = || {
            nic.set(settings);
            Ok(())
        };
        rig.server.namespace.enter(make).unwrap();
        let client = Rig::netns(&rig.client);
        Rig::sh(&rig.server, &format!("ip link set wire0 netns {client} name wire{number}"));
        nic
    }

    /// Makes it the rig's only link, with the rig's addresses. The NIC is still down.
    pub fn in_place_of_veth(rig: &Rig, settings: Settings<'_>) -> Self {
        Rig::sh(&rig.server, &format!("ip link delete {}", Testbed::INTERFACE));
        let nic = Self::plug(rig, 0, settings);
        for (host, device) in [(&rig.client, "wire0"), (&rig.server, "nic0")] {
            Rig::sh(host, &format!("ip address add {}/24 dev {device}", host.v4));
            Rig::sh(host, &format!("ip address add {}/64 dev {device} nodad", host.v6));
        }
        Rig::sh(&rig.client, "ip link set wire0 up");
        nic
    }

    pub fn set(&mut self, Settings { quirks, megabits, reset }: Settings<'_>) {
        let quirks = quirks.iter().map(|&quirk| quirk as u32).sum();
        self.lasting = [quirks, COALESCING.as_micros() as u32, megabits, reset.as_millis() as u32];
        self.write(Duration::ZERO, 0);
    }

    /// Has the next interrupt of the queue for even source ports come late.
    pub fn stall(&self, time: Duration) {
        self.write(time, 0);
    }

    fn write(&self, stall: Duration, step: i64) {
        let lasting = self.lasting.map(u32::to_ne_bytes);
        let once = [(stall.as_nanos() as u64).to_ne_bytes(), step.to_ne_bytes()];
        (&self.file).write_all(&[lasting.as_flattened(), once.as_flattened()].concat()).unwrap();
    }

    /// This must be the machine's only clock.
    pub fn step(&self, how: Step, nanos: i64) {
        let device = File::options().read(true).write(true).open("/dev/ptp0").unwrap();
        let clock = ClockId::from_raw((!device.as_raw_fd() << 3) | 3);
        let by = TimeSpec::new(nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
        match how {
            Step::Set => clock.set_time(clock.now().unwrap() + by).unwrap(),
            // SAFETY: all zeros is a valid `timex`, which is what the call takes.
            Step::Shift => unsafe {
                let mut change: libc::timex = std::mem::zeroed();
                change.modes = libc::ADJ_SETOFFSET | libc::ADJ_NANO;
                (change.time.tv_sec, change.time.tv_usec) = (by.tv_sec(), by.tv_nsec());
                assert_eq!(libc::clock_adjtime(clock.as_raw(), &raw mut change), 0);
            },
            Step::Unannounced => self.write(Duration::ZERO, nanos),
        }
    }

    /// When the frame that ends in `fingerprint` truly came off the wire.
    pub fn arrival(&mut self, fingerprint: &[u8; 8]) -> Monotonic {
        if !self.arrivals.contains_key(fingerprint) {
            // The driver has room for this much, and gives only whole entries.
            let mut bytes = vec![0; 16 << 15];
            let len = self.file.read(&mut bytes).unwrap();
            let entry = |&[fingerprint, time]: &[[u8; 8]; 2]| {
                (fingerprint, Monotonic::from_nanos(u64::from_ne_bytes(time)))
            };
            self.arrivals.extend(bytes[..len].as_chunks().0.as_chunks().0.iter().map(entry));
        }
        self.arrivals[fingerprint]
    }

    pub fn stamping(&self, rig: &Rig) -> Stamping {
        self.with_index(rig, ethtool::stamping)
    }

    pub fn set_stamping(&self, rig: &Rig, stamping: Stamping) {
        self.with_index(rig, |index| ethtool::set_stamping(index, stamping));
    }

    fn with_index<T: Send>(
        &self,
        rig: &Rig,
        work: impl FnOnce(u32) -> std::io::Result<T> + Send,
    ) -> T {
        let work = || Ok(work(nix::net::if_::if_nametoindex(&*self.name)?)?);
        rig.server.namespace.enter(work).unwrap()
    }
}
