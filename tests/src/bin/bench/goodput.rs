//! What the binding and the program cost a bulk transfer, with every extension on.

use std::any::Any;
use std::time::Instant;

use bytes::Bytes;
use quicstamp_quic::Timestamps;
use quicstamp_tests::quic::{bare_endpoint, client_daemon};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, Testbed, bpf, cost};
use quinn::{Connection, Endpoint};
use tokio::runtime::{Builder, Runtime};

use crate::Row;
use crate::spread::Rounds;

static CHUNK: [u8; 1 << 16] = [0; _];
const CHUNKS: usize = 2000;
const ROUNDS: usize = 21;

/// Two ends with a thread each.
struct Contender {
    endpoints: [Endpoint; 2],
    runtimes: [Runtime; 2],
    _programs: Box<dyn Any>,
    rig: Rig,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Ours,
    Passer,
    NoXdp,
}

impl Contender {
    fn new(kind: Kind) -> Self {
        let rig =
            if matches!(kind, Kind::Ours) { Rig::with_daemon() } else { Rig::without_daemon() };
        let hosts = [&rig.client, &rig.server];
        let (_programs, daemons): (Box<dyn Any>, _) = match kind {
            Kind::Ours => {
                let (daemon, socket) = client_daemon(&rig);
                (Box::new(daemon), [Some(socket), Some(rig.socket())])
            }
            Kind::Passer => (
                Box::new(hosts.map(|host| bpf::attach_passer(host, Testbed::INTERFACE))),
                [None, None],
            ),
            Kind::NoXdp => (Box::new(()), [None, None]),
        };
        // The name tells the contenders apart in a profile.
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).thread_name(format!("{kind:?}")).enable_all();
        let runtimes = [(); 2].map(|()| builder.build().unwrap());
        let endpoints = [0, 1].map(|end| {
            let _inside = runtimes[end].enter();
            bare_endpoint(hosts[end], daemons[end].clone())
        });
        Self { endpoints, runtimes, _programs, rig }
    }

    /// On a new connection. Returns the seconds, the CPU seconds and the bytes on the wire.
    fn transfer(&self, sends: [bool; 2]) -> [f64; 3] {
        let ([client, server], [near, far]) = (&self.endpoints, &self.runtimes);
        let dialling = {
            let _inside = near.enter();
            client.connect((self.rig.server.v4, PORT).into(), "localhost").unwrap()
        };
        let down = far.block_on(async { server.accept().await.unwrap().await.unwrap() });
        let connections = [near.block_on(dialling).unwrap(), down];

        let (start, cpu) = (Instant::now(), cost::cpu_time(std::process::id()));
        let mut tasks = Vec::new();
        for end in (0..2).filter(|&end| sends[end]) {
            tasks.push(self.runtimes[end].spawn(send(connections[end].clone())));
            tasks.push(self.runtimes[1 - end].spawn(receive(connections[1 - end].clone())));
        }
        tasks.into_iter().for_each(|task| near.block_on(task).unwrap());
        let (time, cpu) = (start.elapsed(), cost::cpu_time(std::process::id()) - cpu);
        let wire = connections
            .iter()
            .map(|end| end.stats().udp_tx)
            .map(|sent| sent.bytes + sent.datagrams * 42);
        [time.as_secs_f64(), cpu.as_secs_f64(), wire.sum::<u64>() as f64]
    }
}

/// It reads its feed, as an application would that has asked for stamps.
async fn send(connection: Connection) {
    let (mut feed, mut samples) = (connection.feed(1024), 0);
    let mut stream = connection.open_uni().await.unwrap();
    for _ in 0..CHUNKS {
        stream.write_chunk(Bytes::from_static(&CHUNK)).await.unwrap();
        samples += std::iter::from_fn(|| feed.as_mut()?.try_next()).count();
    }
    assert!(feed.is_none() || samples > CHUNKS * 40, "only {samples} samples");
}

async fn receive(connection: Connection) {
    let mut stream = connection.accept_uni().await.unwrap();
    let mut chunks = [const { Bytes::new() }; 64];
    while stream.read_chunks(&mut chunks).await.unwrap().is_some() {}
}

pub(crate) fn run() {
    let contenders = [Kind::Ours, Kind::Passer, Kind::NoXdp].map(Contender::new);
    for (name, sends) in
        [("up", [true, false]), ("down", [false, true]), ("both ways", [true, true])]
    {
        let runs: Vec<_> = (0..ROUNDS)
            .map(|_| contenders.each_ref().map(|contender| contender.transfer(sends)))
            .collect();
        let [time, cpu, wire] = [0, 1, 2]
            .map(|figure| Rounds(runs.iter().map(|run| run.map(|one| one[figure])).collect()));
        let gigabits =
            (sends.iter().filter(|&&sends| sends).count() * CHUNKS * CHUNK.len() * 8) as f64 / 1e9;
        let [ours, passer, none] = [0, 1, 2].map(|index| gigabits / time.median(index));
        Row {
            measure: &format!("Goodput and CPU per byte, {name}, beside plain quinn behind a program that only passes"),
            result: format!(
                "goodput {:.3} and CPU {:.3} times: {ours:.2} and {passer:.2} Gbit/s; with no XDP {none:.2} Gbit/s at {:.2} times the CPU",
                time.ratio(1, 0), cpu.ratio(0, 1), cpu.ratio(2, 1).median
            ),
            target: "within 5%",
            met: time.ratio(1, 0).median >= 0.95 && cpu.ratio(0, 1).median <= 1.05,
        }
        .print();
        Row {
            measure: &format!("Bytes on the wire, {name}, beside the same"),
            result: format!("{:.4} times", wire.ratio(0, 1)),
            target: "under 0.5% more",
            met: wire.ratio(0, 1).median < 1.005,
        }
        .print();
    }
}
