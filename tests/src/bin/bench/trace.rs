//! The tracepoint beside XDP: its gap error, and its time in live traffic.

use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, bpf};

use crate::spread::Rounds;
use crate::{Row, gaps};

const MODES: [&str; 2] = ["native", "trace"];
const PACKETS: usize = 20_000;

pub(crate) fn run() {
    let rounds = Rounds::<2>::run(7, |index| gaps::p99(&["--mode", MODES[index]], ["xdp"])[0]);
    let ratio = rounds.ratio(1, 0);
    Row {
        measure: "p99 gap error of the tracepoint under GRO, beside XDP's",
        result: format!("{ratio} times: {:.1} µs and {:.1} µs", rounds.median(1), rounds.median(0)),
        target: "2 times",
        met: ratio.median <= 2.0,
    }
    .print();

    let _timing = bpf::enable_statistics();
    let rigs = MODES.map(|mode| {
        let mut rig = Rig::without_daemon();
        rig.like_a_wire();
        rig.start_daemon(&["--no-pin", "--mode", mode]);
        (Receiver::new(&rig, PORT), rig)
    });
    for (what, port, is_elsewhere) in [
        ("a stamped packet", PORT, false),
        ("other UDP", PORT + 1, false),
        ("another device's packet", PORT, true),
    ] {
        let rounds = Rounds::<2>::run(11, |index| {
            nanos(&rigs[index].1, &rigs[if is_elsewhere { 0 } else { index }].1, port)
        });
        let [xdp, trace] = [0, 1].map(|index| rounds.median(index));
        let (measure, ratio) =
            (format!("The tracepoint's time for {what}, beside XDP's"), rounds.ratio(1, 0));
        let result = format!("{ratio} times: {trace:.0} ns and {xdp:.0} ns");
        match is_elsewhere {
            true => println!("The tracepoint's time for {what}\n    {trace:.0} ns"),
            false if port == PORT => {
                Row { measure: &measure, result, target: "1.3 times", met: ratio.median <= 1.3 }
                    .print()
            }
            false => println!("{measure}\n    {result}"),
        }
    }
}

/// The mean time of the program of `timed`, while packets cross the link of `busy`.
fn nanos(timed: &Rig, busy: &Rig, port: u16) -> f64 {
    let (id, from) = (timed.status().interfaces[0].program_id.unwrap(), sender(busy));
    let before = bpf::statistics(id);
    (0..PACKETS).for_each(|_| _ = from.send_to(&packet(1, 1200), (busy.server.v4, port)).unwrap());
    let after = bpf::statistics(id);
    (after.1 - before.1).as_nanos() as f64 / (after.0 - before.0) as f64
}
