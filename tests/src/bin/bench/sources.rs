//! What each source of stamps costs the receiving host, beside plain quinn with no program.
//!
//! The same sender uploads 64 KiB each millisecond, and its packets cross the link one by one. The
//! receiver's thread and its link's NAPI thread share a core, and their CPU time is the cost. It
//! leaves out only the hard interrupts that find that core idle.

use crate::Row;
use crate::contender::Tree::This;
use crate::contender::{Contender, Reception};
use crate::spread::Spread;

const ROUNDS: usize = 21;

/// What the sender offers, less a margin for its last chunk.
const LEAST_GIGABITS: f64 = 0.51;

const PLAIN: &str = "";
const SOCKET: &str = "server gro-off";
const XDP: &str = "server native";
const GENERIC: &str = "server generic";
const TRACEPOINT: &str = "server trace";

const ROWS: [(&str, &str); 7] = [
    ("Plain quinn: GRO on, no program", PLAIN),
    ("The control: the same again", PLAIN),
    ("Socket, with GRO off", SOCKET),
    ("XDP", XDP),
    ("Tracepoint", TRACEPOINT),
    ("XDP in generic mode", GENERIC),
    // For any XDP program veth copies each packet, which a NIC does not.
    ("Plain quinn behind XDP that only passes", "passer"),
];

/// Each row's receptions, by round. A tracepoint and socket timestamps are on for the whole host,
/// so each contender runs alone.
fn measure() -> [Vec<Reception>; ROWS.len()] {
    let mut receptions = ROWS.map(|_| Vec::new());
    let (mut order, mut random) = (Vec::from_iter(0..ROWS.len()), fastrand::Rng::with_seed(0));
    for _ in 0..ROUNDS {
        random.shuffle(&mut order);
        for &row in &order {
            let words = format!("paced client {}", ROWS[row].1);
            receptions[row].push(Contender::start(This, This, &words).reception());
        }
    }
    receptions
}

fn ratio(row: &[Reception], baseline: &[Reception]) -> Spread {
    let rounds = row.iter().zip(baseline);
    Spread::of(rounds.map(|(one, other)| one.nanos_per_packet / other.nanos_per_packet)).confident()
}

pub(crate) fn run() {
    let receptions = measure();
    println!("The receiving host's CPU for each packet, by the source of its stamps");
    println!("    {:40} {:>5}  {:19}  packets a buffer", "", "ns", "beside plain quinn");
    for ((name, words), row) in ROWS.into_iter().zip(&receptions) {
        let median = |figure: fn(&Reception) -> f64| Spread::of(row.iter().map(figure)).median;
        let (nanos, merged) =
            (median(|one| one.nanos_per_packet), median(|one| one.packets_per_buffer));
        println!("    {name:40} {nanos:5.0}  {}  {merged:.1}", ratio(row, &receptions[0]));

        assert!(median(|one| one.gigabits) > LEAST_GIGABITS, "the rate is not carried");
        assert!(words == GENERIC || (merged > 2.0) == (words != SOCKET), "GRO is not as stated");
        match words {
            SOCKET => assert!(median(|one| one.from_socket) > 0.99),
            XDP | TRACEPOINT | GENERIC => assert!(median(|one| one.from_daemon) > 0.99),
            _ => {}
        }
    }
    let of = |words| &receptions[ROWS.iter().position(|row| row.1 == words).unwrap()];
    let [xdp, tracepoint] = [XDP, TRACEPOINT].map(|words| ratio(of(words), of(SOCKET)));
    Row {
        measure: "That CPU with XDP, beside a socket with GRO off",
        result: format!("{xdp} times; the tracepoint {tracepoint}"),
        target: "0.9 times",
        met: xdp.median <= 0.9,
    }
    .print();
}
