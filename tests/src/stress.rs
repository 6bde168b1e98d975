//! The real program writes to one small ring from every CPU, while the library reads at the edge
//! where slots are being reused.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::thread;

use quicstamp_client::Monotonic;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::udp::{PORT, Receiver, frame, packet, set_fingerprint};
use crate::{Rig, bpf};

const DEPTH: usize = 256;

#[derive(Debug, Default)]
pub struct Outcome {
    pub hits: u64,
    pub lapped: u64,
    pub wrong: u64,
    pub written: usize,
}

/// A packet's fingerprint is the time just before it was run, so its stamp must lie between that
/// and the writer's next.
struct Writer {
    times: Vec<AtomicU64>,
    count: AtomicUsize,
}

impl Writer {
    const KEPT: usize = 1 << 16;

    fn time(&self, index: usize) -> &AtomicU64 {
        &self.times[index % Self::KEPT]
    }
}

pub fn run(lookups: u64) -> Outcome {
    let rig = Rig::with_daemon();
    let receiver = Receiver::on(
        Rig::bind(&rig.server, (rig.server.v4, PORT)),
        rig.options().rings(4).depth(DEPTH as u32),
    );
    let (program, done, mut payload) = (rig.program(), AtomicBool::new(false), packet(1, 32));
    let allowed = sched_getaffinity(None).unwrap();
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
    let writers = [(); 2]
        .map(|()| Writer { times: (0..Writer::KEPT).map(|_| 0.into()).collect(), count: 0.into() });

    let write = |number: usize, mut frame: Vec<u8>| {
        let (writer, mut cpu) = (&writers[number], CpuSet::new());
        cpu.set(cpus[number % cpus.len()]);
        sched_setaffinity(None, &cpu).unwrap();
        for index in (0..).take_while(|_| !done.load(Relaxed)) {
            let now = Monotonic::now().as_nanos();
            writer.time(index).store(now, Relaxed);
            writer.count.store(index, Release);
            set_fingerprint(&mut frame, now * 2 + number as u64);
            bpf::time(&program, &frame, 1);
        }
    };
    let mut outcome = Outcome::default();
    thread::scope(|scope| {
        for number in 0..2 {
            let frame = frame(&rig, PORT, &payload);
            scope.spawn(move || write(number, frame));
        }
        let mut turn = 0;
        while outcome.hits + outcome.lapped < lookups {
            turn += 1;
            let (number, writer) = (turn % 2, &writers[turn % 2]);
            let Some(index) = writer.count.load(Acquire).checked_sub(1 + turn / 2 % (DEPTH + 16))
            else {
                continue;
            };
            let (before, after) =
                (writer.time(index).load(Acquire), writer.time(index + 1).load(Acquire));
            if writer.count.load(Acquire) - index > Writer::KEPT / 2 {
                continue;
            }
            set_fingerprint(&mut payload, before * 2 + number as u64);
            let stamp = receiver.look_up(&payload);
            outcome.wrong += u64::from(
                stamp.is_some_and(|stamp| !(before..=after).contains(&stamp.time.as_nanos())),
            );
            *if stamp.is_some() { &mut outcome.hits } else { &mut outcome.lapped } += 1;
        }
        done.store(true, Relaxed);
    });
    Outcome { written: writers.iter().map(|writer| writer.count.load(Relaxed)).sum(), ..outcome }
}
