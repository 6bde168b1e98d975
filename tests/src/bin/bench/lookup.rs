//! What a lookup costs.

use std::hint::black_box;
use std::time::Instant;

use quicstamp_client::{Datagram, Options, StampSource};
use quicstamp_tests::cost::{self, Cost};
use quicstamp_tests::stress::{self, Outcome};
use quicstamp_tests::udp::{PORT, Receiver, frame, packet, sender, set_fingerprint};
use quicstamp_tests::{Rig, bpf};

use crate::Row;
use crate::spread::Rounds;

const PACKETS: u64 = 4000;
const ROUNDS: u64 = 125;

pub(crate) fn run() {
    cost().print();
    times(Options::default(), 8192, true);
    for depth in [256, 1 << 20] {
        times(Options::default().rings(4).depth(depth).clone(), depth.into(), false);
    }
    let Outcome { hits, lapped, wrong, written } = stress::run(100_000_000);
    Row {
        measure: "Lookups in a ring that two CPUs are lapping",
        result: format!(
            "{wrong} wrong in {hits} hits and {lapped} misses, beside {written} writes"
        ),
        target: "none wrong",
        met: wrong == 0,
    }
    .print();
}

/// In a full ring. The datagrams are short, since a stack has just read them into the cache.
fn times(mut options: Options, depth: u64, with_hits: bool) {
    const BATCH: u64 = 256;
    let rig = Rig::with_daemon();
    let receiver =
        Receiver::on(Rig::bind(&rig.server, (rig.server.v4, PORT)), options.daemon(rig.socket()));
    let (program, mut payloads) = (rig.program(), vec![packet(1, 32); BATCH as usize]);
    let (mut frame, mut written, mut absent) = (frame(&rig, PORT, &payloads[0]), 0, u64::MAX / 2);
    let mut write = |count| {
        for _ in 0..count {
            written += 1;
            set_fingerprint(&mut frame, written);
            bpf::time(&program, &frame, 1);
        }
        written - count + 1
    };
    write(depth);
    let peer = (rig.client.v4, 1).into();
    let rounds = Rounds::<4>::run(101, |contender| {
        absent += BATCH;
        let first = if contender < 2 { write(BATCH) } else { absent };
        (first..).zip(&mut payloads).for_each(|(number, payload)| set_fingerprint(payload, number));
        let datagrams: Vec<_> =
            payloads.iter().map(|payload| Datagram::new(payload, peer)).collect();
        let (listener, start) = (&receiver.listener, Instant::now());
        match contender {
            0 => datagrams
                .chunks(16)
                .for_each(|read| listener.stamp_all(read, black_box(&mut [None; 16]))),
            3 => datagrams.iter().for_each(|_| _ = black_box(Instant::now())),
            _ => datagrams.iter().for_each(|datagram| _ = black_box(listener.stamp(datagram))),
        }
        start.elapsed().as_nanos() as f64 / BATCH as f64
    });
    let row = |measure: &str, index, target, limit| {
        let ratio = rounds.ratio(index, 3);
        let result =
            format!("{ratio} times: {:.0} ns and {:.0} ns", rounds.median(index), rounds.median(3));
        Row {
            measure: &format!("{measure}, beside Instant::now()"),
            result,
            target,
            met: ratio.median <= limit,
        }
        .print();
    };
    if with_hits {
        assert_eq!(receiver.listener.lookups().xdp, 2 * 101 * BATCH);
        row("Lookup of an in-order packet, 16 at a time as in the binding", 0, "0.7 times", 0.7);
        row("Lookup of an in-order packet, singly", 1, "0.7 times", 0.7);
    }
    row(&format!("Lookup that misses at a depth of {depth}"), 2, "20 times", 20.0);
}

fn cost() -> Row<'static> {
    let rig = Rig::with_daemon();
    let (receiver, from) = (Receiver::new(&rig, PORT), sender(&rig));
    let payloads: Vec<_> = (0..2 * PACKETS).map(|number| packet(number % 10, 1200)).collect();
    for payload in &payloads[..PACKETS as usize] {
        receiver.bounce(&from, (rig.server.v4, PORT), payload);
    }
    let look_all_up = || {
        (0..ROUNDS)
            .flat_map(|_| &payloads)
            .for_each(|payload| _ = black_box(receiver.look_up(payload)))
    };
    let Cost { system_calls, allocations } = cost::measure(look_all_up);
    let lookups = receiver.listener.lookups();
    assert_eq!(lookups.xdp - PACKETS, lookups.unstamped, "half of the lookups hit");
    Row {
        measure: "System calls and allocations per lookup",
        result: format!(
            "{system_calls} system calls and {allocations} allocations in {} lookups, half of them misses",
            2 * PACKETS * ROUNDS
        ),
        target: "0",
        met: system_calls + allocations == 0,
    }
}
