//! A simulated NIC with a clock, since no virtual device has one.
//!
//! The daemon, its loader and the program are the real ones. Only the kfunc call leads elsewhere:
//! to a few instructions that return the stamp which the test has left in a map.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use aya::maps::{Array, IterableMap, MapData};
use aya_obj::generated::{BPF_PSEUDO_CALL, BPF_PSEUDO_MAP_VALUE, bpf_insn};
use quicstamp_client::Monotonic;
use quicstamp_daemon::hardware::{Kfunc, Nic, Probe, Reading, Stamping};
use quicstamp_daemon::{Config, Daemon, Stop};
use rustix::thread::move_into_link_name_space;
use tokio::sync::oneshot;

use crate::{Rig, Testbed};

/// How long each packet takes from the simulated wire to being sent.
pub const LAG: Duration = Duration::from_micros(200);

pub struct SimulatedNic {
    /// With it the stamps come from the real driver, and only the clock is simulated.
    kfunc: Option<Kfunc>,
    state: Mutex<State>,
}

struct State {
    offset: u64,
    stamps: bool,
    /// Until the NIC is probed again.
    is_clock_lost: bool,
    on_set_stamping: Option<Box<dyn Fn() + Send>>,
    stamping: Stamping,
    next_stamp: Array<MapData, u64>,
}

impl State {
    /// 100 ppm fast.
    fn clock(&self, time: Monotonic) -> u64 {
        self.offset + time.as_nanos() + time.as_nanos() / 10_000
    }
}

impl SimulatedNic {
    pub fn new(kfunc: Option<Kfunc>) -> Arc<Self> {
        let next_stamp = Array::create(1, 0).unwrap();
        let state = State {
            offset: 1_800_000_000_000_000_000,
            stamps: true,
            is_clock_lost: false,
            on_set_stamping: None,
            stamping: Stamping::default(),
            next_stamp,
        };
        Arc::new(Self { kfunc, state: Mutex::new(state) })
    }

    pub fn probe(self: &Arc<Self>) -> Probe {
        let nic = self.clone();
        Arc::new(move |_| {
            nic.state.lock().unwrap().is_clock_lost = false;
            Ok(nic.clone())
        })
    }

    /// As after a reset, the open clock fails.
    pub fn lose_clock(&self) {
        self.state.lock().unwrap().is_clock_lost = true;
    }

    pub fn on_set_stamping(&self, call: impl Fn() + Send + 'static) {
        self.state.lock().unwrap().on_set_stamping = Some(Box::new(call));
    }

    pub fn step(&self, nanos: i64) {
        let offset = &mut self.state.lock().unwrap().offset;
        *offset = offset.strict_add_signed(nanos);
    }

    pub fn set_stamps(&self, on: bool) {
        self.state.lock().unwrap().stamps = on;
    }

    /// Has the next packet come off the wire now, waits for [`LAG`], and returns the true time.
    pub fn arrive(&self) -> Monotonic {
        let mut state = self.state.lock().unwrap();
        let now = Monotonic::now();
        let is_on = state.stamps && state.stamping.rx_filter == libc::HWTSTAMP_FILTER_ALL;
        let stamp = if is_on { state.clock(now) } else { 0 };
        state.next_stamp.set(0, stamp, 0).unwrap();
        drop(state);
        while Monotonic::now().saturating_duration_since(now) < LAG {}
        now
    }
}

impl Nic for SimulatedNic {
    fn link(&self, instructions: &mut Vec<bpf_insn>, call: usize) {
        if let Some(kfunc) = self.kfunc {
            return kfunc.link(&mut instructions[call]);
        }
        instructions[call].imm = (instructions.len() - call - 1) as i32;
        instructions[call].set_src_reg(BPF_PSEUDO_CALL as u8);
        let map = self.state.lock().unwrap().next_stamp.map().fd().as_fd().as_raw_fd();
        let function = [
            (0x18, 3, BPF_PSEUDO_MAP_VALUE as u8, 0, map), // r3 = &next_stamp
            (0x00, 0, 0, 0, 0),
            (0x79, 3, 3, 0, 0),              // r3 = *r3
            (0xb7, 0, 0, 0, -libc::ENODATA), // r0 = -ENODATA
            (0x15, 3, 0, 2, 0),              // if r3 == 0, exit
            (0x7b, 2, 3, 0, 0),              // *timestamp = r3
            (0xb7, 0, 0, 0, 0),              // r0 = 0
            (0x95, 0, 0, 0, 0),              // exit
        ];
        instructions.extend(function.map(|(code, to, from, off, imm)| bpf_insn {
            code,
            _bitfield_align_1: [],
            _bitfield_1: bpf_insn::new_bitfield_1(to, from),
            off,
            imm,
        }));
    }

    /// Like a driver, it reads the kernel's clock around its own, and the best of five counts.
    fn read_clock(&self) -> io::Result<Reading> {
        let state = self.state.lock().unwrap();
        if state.is_clock_lost {
            return Err(io::Error::from_raw_os_error(libc::ENODEV));
        }
        let sample = |_| {
            let [before, during, after] = [(); 3].map(|()| Monotonic::now());
            let (before, after) = (before.as_nanos(), after.as_nanos());
            Reading {
                nic: state.clock(during),
                kernel: before.midpoint(after),
                uncertainty: (after - before) / 2,
            }
        };
        Ok((0..5).map(sample).min_by_key(|reading| reading.uncertainty).unwrap())
    }

    fn stamping(&self) -> io::Result<Stamping> {
        Ok(self.state.lock().unwrap().stamping)
    }

    fn set_stamping(&self, stamping: Stamping) -> io::Result<()> {
        let mut state = self.state.lock().unwrap();
        state.stamping = stamping;
        state.on_set_stamping.iter().for_each(|call| call());
        Ok(())
    }
}

/// A daemon on a thread of this process, on the server's link.
pub struct InProcess(Option<(oneshot::Sender<Stop>, JoinHandle<()>)>);

impl InProcess {
    pub fn config(rig: &Rig) -> Config {
        let mut config = Config::default();
        (config.interfaces, config.socket, config.pin_dir) =
            (vec![Testbed::INTERFACE.into()], rig.socket(), rig.pin_dir());
        config
    }

    pub fn start(rig: &Rig, config: Config, nic: &Arc<SimulatedNic>) -> Result<Self, String> {
        Self::start_on(rig, config, nic.probe())
    }

    pub fn start_on(rig: &Rig, config: Config, probe: Probe) -> Result<Self, String> {
        let namespace = rig.server.namespace.as_fd().try_clone_to_owned().unwrap();
        let ((stop, stopped), (ready, started)) = (oneshot::channel(), mpsc::channel());
        let thread = thread::spawn(move || {
            move_into_link_name_space(namespace.as_fd(), None).unwrap();
            crate::block_on(async {
                let daemon = Daemon::start_on(config, probe).await;
                ready.send(daemon.as_ref().map(drop).map_err(ToString::to_string)).unwrap();
                if let Ok(daemon) = daemon {
                    daemon.run(async { stopped.await.unwrap() }).await;
                }
            });
        });
        started.recv().unwrap().map(|()| Self(Some((stop, thread))))
    }

    pub fn stop(&mut self, how: Stop) {
        if let Some((stop, thread)) = self.0.take() {
            stop.send(how).unwrap();
            thread.join().unwrap();
        }
    }
}

impl Drop for InProcess {
    fn drop(&mut self) {
        self.stop(Stop::Detach);
    }
}
