//! Many connections, many IDs, and a server that stalls.

use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use quicstamp_client::{Monotonic, Options, Source};
use quicstamp_tests::quic::{Crowd, Setup, Tally};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender, set_fingerprint};
use quicstamp_tests::{Rig, block_on, cost};
use tokio::runtime::Builder;

use crate::spread::Rounds;
use crate::{Row, xdp};

/// The connections, the packets a second, and how many of those a connection sends at once.
///
/// Each lone packet gets an ACK of its own, and two cores cannot carry 40,000 of those.
const CASES: [(usize, u32, u32); 4] =
    [(100, 40_000, 8), (1000, 40_000, 8), (10_000, 40_000, 8), (10_000, 10_000, 1)];
const SECONDS: u32 = 4;

pub(crate) fn run() {
    live_connections();
    many_ids();
    stall(Some(1000), Options::default());
    stall(None, Options::default());
    stall(None, Options::default().rings(28).depth(65_536).clone());
}

/// As much memory as by default, in as many rings as that gives, so that cache misses count.
fn many_rings(rig: &Rig) -> Options {
    rig.options().rings(4096).depth(256).clone()
}

fn live_connections() {
    let (mut tallies, mut seconds) = ([Tally::default(); 4], [0.0; 4]);
    let whole = Rounds::<4>::run(3, |index| {
        let (count, per_second, burst) = CASES[index];
        let rig = Rig::with_daemon();
        rig.merge_at_server(Some(Duration::ZERO)).unwrap();
        let serving = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        block_on(async {
            let patient = |setup: Setup| {
                setup.transport(|transport| {
                    transport.max_idle_timeout(None).mtu_discovery_config(None)
                })
            };
            let client = patient(Setup::client(&rig)).build(&rig.client);
            let server = {
                let _inside = serving.enter();
                patient(Setup { listener: many_rings(&rig), ..Setup::server(&rig) })
                    .build(&rig.server)
            };
            let crowd = Crowd::gather(&client, &server, (rig.server.v4, PORT).into(), count).await;
            let (cpu, before) = (cost::cpu_time(std::process::id()), tallies[index].sent);
            let start = Instant::now();
            crowd.chatter(SECONDS * per_second, per_second, burst).await;
            seconds[index] += start.elapsed().as_secs_f64();
            let cpu = cost::cpu_time(std::process::id()) - cpu;
            crowd.disperse(&mut tallies[index]).await;
            cpu.as_secs_f64() * 1e6 / (tallies[index].sent - before) as f64
        })
    });
    for (index, Tally { sent, arrived, stamped, wrong }) in tallies.into_iter().enumerate() {
        let (count, per_second, burst) = CASES[index];
        let (share, rate) = (stamped as f64 / sent as f64, sent as f64 / seconds[index]);
        Row {
            measure: &format!("{count} live connections, sending {burst} at a time"),
            result: format!(
                "{:.3}% of {sent} stamped at {rate:.0} a second, {wrong} wrong, {} lost; {:.1} µs of CPU per packet for both ends",
                share * 100.0,
                sent - arrived, whole.median(index)
            ),
            target: &format!("99.9% at {per_second} a second, none wrong"),
            met: share >= 0.999 && wrong == 0 && rate >= 0.99 * f64::from(per_second),
        }
        .print();
    }

    let rig = Rig::with_daemon();
    let _receiver = Receiver::on(Rig::bind(&rig.server, (rig.server.v4, PORT)), &many_rings(&rig));
    let program = Rounds::<3>::run(9, |index| {
        xdp::fresh_packets(&rig, &rig.program(), CASES[index].0 as u64)
    });
    let (whole, alone) = (whole.ratio(2, 0), program.ratio(2, 0));
    Row {
        measure: "Time per packet with 10,000 connections, beside 100",
        result: format!(
            "{whole} times in all; {alone} times in the XDP program: {:.0} ns and {:.0} ns",
            program.median(2),
            program.median(0)
        ),
        target: "2 times",
        met: whole.median <= 2.0 && alone.median <= 2.0,
    }
    .print();
}

fn many_ids() {
    let rig = Rig::with_daemon();
    let (receiver, from) = (
        Receiver::on(Rig::bind(&rig.server, (rig.server.v4, PORT)), &many_rings(&rig)),
        sender(&rig),
    );
    let (mut stamped, mut wrong) = (0, 0);
    for batch in 0..300 {
        let send = |id: u64| {
            let (payload, before) = (packet(id % 100_000, 100), Monotonic::now());
            from.send_to(&payload, (rig.server.v4, PORT)).unwrap();
            (payload, before)
        };
        let sent: Vec<_> = (batch * 1000..).take(1000).map(send).collect();
        let (taken, end) = (receiver.take(sent.len()), Monotonic::now());
        for (payload, stamp) in taken {
            let before = sent.iter().find(|sent| sent.0 == payload).unwrap().1;
            stamped += u32::from(stamp.is_some_and(|stamp| stamp.source == Source::Xdp));
            wrong += u32::from(stamp.is_some_and(|stamp| !(before..end).contains(&stamp.time)));
        }
    }
    Row {
        measure: "100,000 connection IDs in 4,096 rings",
        result: format!("{:.3}% of 300000 stamped, {wrong} wrong", f64::from(stamped) / 3000.0),
        target: "none wrong",
        met: wrong == 0,
    }
    .print();
}

/// One connection's packets, from a sender that does not slow down.
fn stall(megabits: Option<u32>, mut options: Options) {
    const BURST: usize = 40;
    let rig = Rig::with_daemon();
    rig.merge_at_server(Some(Duration::from_micros(50))).unwrap();
    let (socket, from) = (Rig::bind(&rig.server, (rig.server.v4, PORT)), sender(&rig));
    setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
    setsockopt(&from, sockopt::UdpGsoSegment, &1200).unwrap();
    let receiver = Receiver::on(socket, options.daemon(rig.socket()));

    let gap = megabits.map_or(0, |megabits| BURST as u64 * 1242 * 8000 / u64::from(megabits));
    let (mut burst, start, mut sent) =
        (packet(1, 1200).repeat(BURST), Monotonic::now().as_nanos(), 0);
    while let elapsed @ ..50_000_000 = Monotonic::now().as_nanos() - start {
        if elapsed >= sent / BURST as u64 * gap {
            for payload in burst.chunks_mut(1200) {
                sent += 1;
                set_fingerprint(payload, sent);
            }
            from.send_to(&burst, (rig.server.v4, PORT)).unwrap();
        }
    }
    receiver.socket.get_ref().set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    let (mut buffer, mut kept, mut stamped) = (vec![0; 1 << 16], 0, 0);
    while let Ok(received) = receiver.socket.recv(&mut buffer) {
        for datagram in received.datagrams(&buffer) {
            (kept, stamped) =
                (kept + 1, stamped + u32::from(receiver.look_up(datagram.payload).is_some()));
        }
    }
    Row {
        measure: &format!(
            "A stall of 50 ms with a 4 MiB socket buffer, at {:.1} Gbit/s, into rings {} deep",
            (sent * 1242 * 8) as f64 / 5e7,
            rig.status().listeners[0].depth
        ),
        result: format!("{stamped} stamps for the {kept} packets that the socket kept of {sent}"),
        target: "all",
        met: stamped == kept,
    }
    .print();
}
