//! The XDP program's time, by `BPF_PROG_TEST_RUN`.

use std::os::fd::OwnedFd;

use quicstamp_client::{Monotonic, Options};
use quicstamp_tests::udp::{HEADERS, PORT, Receiver, frame, packet, set_fingerprint};
use quicstamp_tests::{Rig, bpf};

use crate::Row;
use crate::spread::Rounds;

const PACKETS: u64 = 50_000;

pub(crate) fn run() {
    let rig = Rig::with_daemon();
    let _receiver = Receiver::on(
        Rig::bind(&rig.server, (rig.server.v4, PORT)),
        Options::default().daemon(rig.socket()),
    );
    let programs = [rig.program(), bpf::passer(true), bpf::passer(false)];
    let rounds = Rounds::<3>::run(15, |index| fresh_packets(&rig, &programs[index], 1));
    assert_eq!(rig.status().counters.stamped, 15 * PACKETS);
    let (ratio, [ours, clock, pass]) =
        (rounds.ratio(0, 1), [0, 1, 2].map(|index| rounds.median(index)));
    Row {
        measure: "XDP time per stamped packet, beside a program that only reads the clock",
        result: format!(
            "{ratio} times: {ours:.0} ns and {clock:.0} ns, of which {pass:.0} ns are the timing"
        ),
        target: "1.5 times",
        met: ratio.median <= 1.5,
    }
    .print();

    let (mut stray, repeated) =
        (frame(&rig, PORT, &packet(0, 1200)), frame(&rig, PORT, &packet(0, 1200)));
    stray[HEADERS - 9] += 1;
    let steps = Rounds::<4>::run(15, |index| match index {
        0 => fresh_packets(&rig, &programs[1], 1),
        3 => fresh_packets(&rig, &programs[0], 1),
        _ => mean((0..PACKETS).map(|_| bpf::time(&programs[0], [&stray, &repeated][index - 1], 1))),
    });
    println!(
        "    up to the lookup of the address {} times; up to finding a duplicate {}; with the write {}",
        steps.ratio(1, 0),
        steps.ratio(2, 0),
        steps.ratio(3, 0)
    );

    let udp = frame(&rig, PORT + 1, &packet(1, 1200));
    let mut tcp = udp.clone();
    tcp[23] = 6;
    for (name, frame) in [("TCP", tcp), ("unregistered UDP", udp)] {
        let program = |index: usize| &programs[index * 2];
        let single = Rounds::<2>::run(15, |index| {
            mean((0..PACKETS).map(|_| bpf::time(program(index), &frame, 1)))
        });
        let looped = Rounds::<2>::run(15, |index| {
            let start = std::time::Instant::now();
            bpf::time(program(index), &frame, 5_000_000);
            start.elapsed().as_nanos() as f64 / 5e6
        });
        Row {
            measure: &format!("XDP time for {name}, beside a program that only passes"),
            result: format!(
                "{} times in a loop: {:.1} ns and {:.1} ns; {} times run singly, as stamped packets are",
                looped.ratio(0, 1), looped.median(0), looped.median(1), single.ratio(0, 1)
            ),
            target: "1.25 times",
            met: looped.ratio(0, 1).median <= 1.25,
        }
        .print();
    }
}

/// The mean nanoseconds for packets of so many connections in turn. A repeated frame would be a
/// duplicate, so each is run and timed singly.
pub(crate) fn fresh_packets(rig: &Rig, program: &OwnedFd, connections: u64) -> f64 {
    let (mut frame, first) = (frame(rig, PORT, &packet(0, 1200)), Monotonic::now().as_nanos());
    mean((0..PACKETS).map(|count| {
        frame[HEADERS + 1..][..8].copy_from_slice(&(count % connections).to_be_bytes());
        set_fingerprint(&mut frame, first + count);
        bpf::time(program, &frame, 1)
    }))
}

/// Leaves out the runs that were interrupted.
fn mean(nanos: impl Iterator<Item = u32>) -> f64 {
    let kept: Vec<_> = nanos.filter(|&nanos| nanos < 5000).map(f64::from).collect();
    kept.iter().sum::<f64>() / kept.len() as f64
}
