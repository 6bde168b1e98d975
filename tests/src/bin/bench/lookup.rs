//! What a lookup costs.

use std::hint::black_box;

use quicstamp_tests::Rig;
use quicstamp_tests::cost::{self, Cost};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};

use crate::Row;

const PACKETS: u64 = 4000;
const ROUNDS: u64 = 125;

pub(crate) fn run() {
    cost().print();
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
