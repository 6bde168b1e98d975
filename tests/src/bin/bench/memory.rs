//! What the rings, the daemon and the binding hold.

use std::time::Duration;

use quicstamp_client::Options;
use quicstamp_tests::quic::{bare_endpoint, client_daemon, transfer};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, block_on, cost};

use crate::Row;

const MIB: f64 = (1 << 20) as f64;
const CONNECTIONS: usize = 1000;

pub(crate) fn run() {
    let rig = Rig::with_daemon();
    let _receiver = Receiver::on(
        Rig::bind(&rig.server, (rig.server.v4, PORT)),
        Options::default().daemon(rig.socket()),
    );
    let (daemon, from, before) =
        (rig.daemon.as_ref().unwrap().0.id(), sender(&rig), rig.status().listeners[0].bytes);
    let send = |id| from.send_to(&packet(id, 100), (rig.server.v4, PORT)).map(drop).unwrap();
    // The first sharing of a ring is logged, once.
    (0..10_000).for_each(send);
    std::thread::sleep(Duration::from_millis(100));
    let cpu = cost::cpu_time(daemon);
    (0..500_000).for_each(send);
    let (cpu, resident) = (cost::cpu_time(daemon) - cpu, cost::resident(daemon) as f64 / MIB);
    let after = rig.status().listeners[0].bytes;
    Row {
        measure: "A listener's rings by default",
        result: format!(
            "{:.1} MiB, and {:.1} MiB after 500,000 connection IDs",
            before as f64 / MIB,
            after as f64 / MIB
        ),
        target: "64 MiB, fixed",
        met: after == before && after <= 64 << 20,
    }
    .print();
    Row {
        measure: "The daemon",
        result: format!("{resident:.1} MiB resident; {cpu:?} of CPU during 500,000 packets"),
        target: "15 MiB, no CPU per packet",
        met: resident <= 15.0 && cpu < Duration::from_millis(5),
    }
    .print();

    let [ours, stock] = [true, false].map(|binding| block_on(idle_connection(binding)));
    Row {
        measure: "Heap per idle connection and end, with every extension on, beyond plain quinn's",
        result: format!("{} bytes: {ours} and {stock}", ours - stock),
        target: "under 4 kB",
        met: ours - stock < 4000,
    }
    .print();
}

/// Each has moved 100 kB both ways.
async fn idle_connection(binding: bool) -> isize {
    let rig = Rig::with_daemon();
    let (_daemon, socket) = client_daemon(&rig);
    let client = bare_endpoint(&rig.client, binding.then_some(socket));
    let server = bare_endpoint(&rig.server, binding.then(|| rig.socket()));
    let (mut connections, before) = (Vec::with_capacity(CONNECTIONS), cost::held());
    for _ in 0..CONNECTIONS {
        let dialling = client.connect((rig.server.v4, PORT).into(), "localhost").unwrap();
        let (down, up) = (server.accept().await.unwrap().await.unwrap(), dialling.await.unwrap());
        transfer(&up, &down, 100_000).await;
        transfer(&down, &up, 100_000).await;
        connections.push((up, down));
    }
    tokio::time::sleep(Duration::from_millis(200)).await;
    (cost::held() - before) / (2 * CONNECTIONS) as isize
}
