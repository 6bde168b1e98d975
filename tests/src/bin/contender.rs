//! Both ends of a bulk upload, for `bench`. Each line on standard input asks for one upload.
//!
//! This file is also compiled within the last release, so it uses only what that has.
//!
//! The arguments are the daemon's binary, and then words:
//!
//! - `native`, `trace`, `passer` or `clock`: the program on both links. Without one there is none.
//! - `server` and `client`: the ends that are on the binding, with default settings.
//! - `low-latency`, `gro-off` and `everything` change those settings.
//! - `feed`: the sender reads its samples.
//! - `idle`: it sends short bursts in place of an upload, and prints their queueing delay.
//! - `paced`: only the server has the program, each end takes in its packets on its own CPU, and the
//!   upload has a fixed rate. It prints what that costs the server.

use std::any::Any;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quicstamp_client::Options;
use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Timestamps};
use quicstamp_tests::quic::{bare_endpoint, client_tls, drain, server_tls};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Host, Rig, Testbed, bpf, cost, eventually, percentile};
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, ServerConfig};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tokio::runtime::{Builder, Runtime};

static CHUNK: [u8; 1 << 16] = [0; _];
const CHUNKS: usize = 512;

fn has(word: &str) -> bool {
    std::env::args().skip(2).any(|arg| arg == word)
}

/// An endpoint on a CPU of its own.
struct End {
    endpoint: Endpoint,
    runtime: Runtime,
    _program: Option<Box<dyn Any>>,
}

impl End {
    fn new(rig: &Rig, host: &Host, name: &str, cpu: usize) -> Self {
        // Packets cross the link one by one, as on a wire, and GRO merges those of one batch.
        Rig::sh(host, "ethtool -K veth0 gro on tso off tx-udp-segmentation off");
        let socket = rig.path(name);
        let _program = (name == "server" || !has("paced")).then(|| program(host, &socket));

        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).thread_name(name).on_thread_start(move || pin(cpu));
        let runtime = builder.enable_all().build().unwrap();
        let _inside = runtime.enter();
        let endpoint = match has(name) {
            true if !has("everything") => on_the_binding(host, socket),
            everything => bare_endpoint(host, everything.then_some(socket)),
        };
        Self { endpoint, runtime, _program }
    }
}

fn program(host: &Host, socket: &Path) -> Box<dyn Any> {
    if let Some(mode) = ["native", "trace", "generic"].into_iter().find(|mode| has(mode)) {
        let run = |args: &[&str]| {
            let mut command = Command::new(std::env::args().nth(1).unwrap());
            command.args(args).env("QUICSTAMP_SOCKET", socket).env("RUST_LOG", "error");
            command
        };
        let mut daemon = run(&["daemon", "--no-pin", "-i", Testbed::INTERFACE, "--mode", mode]);
        let daemon = host.namespace.spawn(&mut daemon).unwrap();
        eventually("the daemon answers", || {
            socket.exists() && run(&["status"]).output().unwrap().status.success()
        });
        return Box::new(daemon);
    }
    #[cfg(not(released))]
    if has("clock") {
        return Box::new(bpf::attach(&bpf::passer(true), host, Testbed::INTERFACE));
    }
    Box::new(has("passer").then(|| bpf::attach_passer(host, Testbed::INTERFACE)))
}

fn pin(nth: usize) {
    sched_setaffinity(None, &cpu(nth)).unwrap();
}

fn cpu(nth: usize) -> CpuSet {
    let allowed = sched_getaffinity(None).unwrap();
    let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
    let mut one = CpuSet::new();
    one.set(cpus.nth(nth).expect("each end needs a CPU of its own"));
    one
}

fn on_the_binding(host: &Host, daemon: PathBuf) -> Endpoint {
    let mut config = Config::default();
    config.listener(Options::default().daemon(daemon));
    #[cfg(not(released))]
    if has("gro-off") {
        config.gro(quicstamp_quic::Gro::Off);
    }
    let binding = Binding::new(&config);
    let server = ServerConfig::with_crypto(binding.server_crypto(server_tls()).unwrap());
    #[cfg_attr(released, expect(unused_mut, reason = "the release has no such controller"))]
    let mut client = ClientConfig::new(binding.client_crypto(client_tls()).unwrap());
    #[cfg(not(released))]
    if has("low-latency") {
        let mut transport = quinn::TransportConfig::default();
        transport.congestion_controller_factory(binding.low_latency());
        client.transport_config(transport.into());
    }
    let socket = Rig::bind(host, (Ipv4Addr::UNSPECIFIED, PORT));
    let mut endpoint = binding.endpoint(EndpointConfig::default(), Some(server), socket).unwrap();
    endpoint.set_default_client_config(client);
    endpoint
}

async fn send(connection: Connection) {
    let mut stream = connection.open_uni().await.unwrap();
    let mut pace = has("paced").then(|| tokio::time::interval(Duration::from_millis(1)));
    for _ in 0..CHUNKS {
        if let Some(pace) = &mut pace {
            pace.tick().await;
        }
        stream.write_chunk(Bytes::from_static(&CHUNK)).await.unwrap();
    }
}

async fn receive(connection: Connection) {
    let mut stream = connection.accept_uni().await.unwrap();
    let mut chunks = [const { Bytes::new() }; 64];
    while stream.read_chunks(&mut chunks).await.unwrap().is_some() {}
}

async fn count_samples(connection: Connection) -> u64 {
    let Some(mut feed) = has("feed").then(|| connection.feed(4096).unwrap()) else {
        return 0;
    };
    let mut samples = 0;
    let count = async {
        while feed.next().await.is_some() {
            samples += 1;
        }
    };
    // The release's feeds outlast their connections.
    tokio::select! {
        biased;
        () = count => {}
        _ = connection.closed() => {}
    }
    samples
}

/// The client's handle, and the server's.
fn connect(rig: &Rig, client: &End, server: &End) -> (Connection, Connection) {
    let dialling = {
        let _inside = client.runtime.enter();
        client.endpoint.connect((rig.server.v4, PORT).into(), "localhost").unwrap()
    };
    let down = server.runtime.block_on(async { server.endpoint.accept().await.unwrap().await });
    (client.runtime.block_on(dialling).unwrap(), down.unwrap())
}

/// Prints the median and the p99 in microseconds, for bursts of ten packets.
async fn send_bursts(connection: Connection) {
    let (mut feed, mut estimator) = (connection.feed(1 << 16).unwrap(), DelayEstimator::default());
    let mut stream = connection.open_uni().await.unwrap();
    for _ in 0..300 {
        stream.write_chunk(Bytes::from_static(&CHUNK[..14_000])).await.unwrap();
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    stream.finish().unwrap();
    stream.stopped().await.unwrap();
    let delays =
        Vec::from_iter(drain(&mut feed).iter().map(|sample| estimator.update(sample).queueing));
    let micros = |percent| percentile(delays.iter().copied(), percent).as_secs_f64() * 1e6;
    println!("{} {}", micros(50), micros(99));
}

/// Prints the figures that `bench` reads as an `Upload`.
fn upload(client: &End, server: &End, (up, down): (Connection, Connection)) {
    let samples = client.runtime.spawn(count_samples(up.clone()));

    let (start, cpu) = (Instant::now(), cost::cpu_time(std::process::id()));
    client.runtime.spawn(send(up.clone()));
    server.runtime.block_on(server.runtime.spawn(receive(down.clone()))).unwrap();
    let (time, cpu) = (start.elapsed(), cost::cpu_time(std::process::id()) - cpu);

    // The last ACK is on its way.
    std::thread::sleep(Duration::from_millis(2));
    let (sent, answers, read) = (up.stats().udp_tx, down.stats().udp_tx, down.stats().udp_rx);
    let sources = down.stamp_sources().unwrap_or_default();
    up.close(0_u32.into(), b"");
    let samples = client.runtime.block_on(samples).unwrap();
    println!(
        "{} {} {} {} {}",
        (CHUNKS * CHUNK.len() * 8) as f64 / time.as_secs_f64() / 1e9,
        cpu.as_secs_f64(),
        sent.bytes + answers.bytes + (sent.datagrams + answers.datagrams) * 42,
        sources.xdp as f64 / read.datagrams as f64,
        samples as f64 / up.timestamp_stats().unwrap_or_default().packets_sent.max(1) as f64,
    );
}

/// Prints the figures that `bench` reads as a `Reception`.
#[cfg(not(released))]
fn paced_uploads(rig: &Rig, client: &End, server: &End) {
    use quicstamp_tests::napi::{Napi, buffers_read};

    Napi::start(&rig.client, &cpu(0));
    let napi = Napi::start(&rig.server, &cpu(1));
    let busy = || {
        let own = async { nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap() };
        napi.cpu_time()
            + Duration::from(server.runtime.block_on(server.runtime.spawn(own)).unwrap())
    };
    for _ in std::io::stdin().lines() {
        let (up, down) = connect(rig, client, server);
        let before = (buffers_read(&rig.server), down.stats().udp_rx, busy(), Instant::now());
        client.runtime.spawn(send(up.clone()));
        server.runtime.block_on(server.runtime.spawn(receive(down.clone()))).unwrap();
        let (time, busy) = (before.3.elapsed(), busy() - before.2);

        let packets = (down.stats().udp_rx.datagrams - before.1.datagrams) as f64;
        let sources = down.stamp_sources().unwrap_or_default();
        println!(
            "{} {} {} {} {}",
            (CHUNKS * CHUNK.len() * 8) as f64 / time.as_secs_f64() / 1e9,
            busy.as_nanos() as f64 / packets,
            packets / (buffers_read(&rig.server) - before.0) as f64,
            sources.xdp as f64 / packets,
            sources.socket as f64 / packets,
        );
        up.close(0_u32.into(), b"");
    }
}

fn main() {
    let rig = Rig::without_daemon();
    let client = End::new(&rig, &rig.client, "client", 0);
    let server = End::new(&rig, &rig.server, "server", 1);
    #[cfg(not(released))]
    if has("paced") {
        return paced_uploads(&rig, &client, &server);
    }
    for _ in std::io::stdin().lines() {
        let (up, down) = connect(&rig, &client, &server);
        if has("idle") {
            server.runtime.spawn(receive(down.clone()));
            client.runtime.block_on(client.runtime.spawn(send_bursts(up))).unwrap();
        } else {
            upload(&client, &server, (up, down));
        }
    }
}
