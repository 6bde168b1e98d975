//! The low-latency controller on real connections. Its figures are the benchmarks' matter.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{AckFormat, Rate, Timestamps};
use quicstamp_testbed::{Capacity, Link, Path};
use quicstamp_tests::quic::{Pair, Setup, Uplink, noq as on_noq};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{PATIENCE, Rig, Testbed, until};
use quinn::congestion::CubicConfig;

/// CUBIC's window grows past this on each link here, since no queue is shorter.
const LARGE: u64 = 200_000;

fn link(megabits: u64) -> Path {
    let capacity = Capacity::steady(Rate::from_bps(megabits * 1_000_000));
    Path::new(Link::new(capacity, 450_000), Duration::from_millis(40))
}

/// Waits for one second in which the link is `wanted`. A busy machine may spoil any number of them.
async fn await_second(uplink: &Uplink, wanted: impl Fn(f64, Duration) -> bool) {
    let start = Instant::now();
    loop {
        let now = uplink.path().start.elapsed().as_secs_f64();
        let usage = uplink.measure(now, now + 1.0).await;
        if wanted(usage.used, usage.p95) {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "{usage:?}");
    }
}

fn is_full_and_short(used: f64, p95: Duration) -> bool {
    used > 0.8 && p95 < Duration::from_millis(80)
}

#[tokio::test]
async fn the_queue_is_short_where_cubics_is_long_also_after_a_migration() {
    let (ours, cubics) = (Uplink::new(link(6)), Uplink::new(link(6)));
    let flow = ours.saturate(Binding::low_latency).await;
    let plain = cubics.saturate(|_| Arc::new(CubicConfig::default())).await;
    await_second(&cubics, |_, p95| p95 > Duration::from_millis(300)).await;
    await_second(&ours, is_full_and_short).await;
    assert!(plain.connection.target_rate().is_none());

    flow.endpoint.rebind(ours.socket()).unwrap();
    ours.path().rtt *= 3;
    await_second(&ours, |_, _| true).await;
    await_second(&ours, is_full_and_short).await;
}

#[tokio::test]
async fn the_target_rate_rises_to_the_link_and_its_feed_ends() {
    let uplink = Uplink::new(link(6));
    let flow = uplink.connect(Binding::low_latency).await;
    let (connection, start) = (&flow.connection, Instant::now());
    let mut rates = connection.target_rates().unwrap();
    let mut rate = rates.next().await.unwrap();
    assert!(rate.bps() <= 1_000_000);
    let period = Duration::from_millis(30);
    while !(4_000_000..6_000_000).contains(&rate.bps()) {
        assert!(start.elapsed() < PATIENCE, "{rate}");
        for _ in 0..rate.bytes_in(period).div_ceil(1000) {
            connection.send_datagram(vec![0; 1000].into()).unwrap();
        }
        tokio::time::sleep(period).await;
        rate = rates.try_next().unwrap_or(rate);
    }
    connection.close(0_u8.into(), b"");
    tokio::time::timeout(PATIENCE, async { while rates.next().await.is_some() {} }).await.unwrap();
}

fn shaped() -> Rig {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 10, 1_000_000);
    rig
}

fn roomy(setup: Setup) -> Setup {
    setup.transport(|transport| transport.receive_window(8_000_000_u32.into()))
}

#[tokio::test]
async fn with_a_stock_peer_it_is_cubic_and_with_any_format_it_is_not() {
    let rig = shaped();
    for format in AckFormat::ALL.iter().copied().map(Some).chain([None]) {
        let client = Setup::client(&rig).format(format.unwrap_or_default());
        let server = roomy(Setup::server(&rig));
        let server = match format {
            Some(format) => server.format(format),
            None => server.stock(),
        };
        let pair = Pair::with(&rig, Setup { low_latency: true, ..client }, server).await;
        pair.upload(1_000_000).await;
        let is_small = || pair.up.congestion_state().window() < LARGE;
        assert_eq!(is_small(), format.is_some(), "{format:?}");
        pair.shut_down(&rig.server).await;
    }
}

#[tokio::test]
async fn a_servers_new_controller_takes_over_when_its_client_moves() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.server, Testbed::INTERFACE, 10, 1_000_000);
    let server = Setup { low_latency: true, ..Setup::server(&rig) };
    let pair = Pair::with(&rig, roomy(Setup::client(&rig)), server).await;
    pair.download(300_000).await;
    let before = pair.down.remote_address();
    Rig::sh(&rig.client, "ip address add 192.0.2.3/24 dev veth0");
    let moved = Ipv4Addr::new(192, 0, 2, 3).to_ipv6_mapped();
    pair.client.endpoint.rebind(Rig::bind(&rig.client, (moved, 0))).unwrap();
    pair.upload(10).await;
    pair.download(1_000_000).await;
    assert_ne!(pair.down.remote_address().ip(), before.ip());
    assert!(pair.down.congestion_state().window() < LARGE);
}

#[tokio::test]
async fn on_noq_each_path_has_its_own_window() {
    let rig = shaped();
    let (far, second) = (Rig::netns(&rig.server), Ipv4Addr::new(198, 51, 100, 2));
    Rig::sh(&rig.client, &format!("ip link add veth1 type veth peer name veth1 netns {far}"));
    for (host, number) in [(&rig.client, 1), (&rig.server, 2)] {
        Rig::sh(host, &format!("ip address add 198.51.100.{number}/24 dev veth1"));
        Rig::sh(host, "ip link set veth1 up");
    }
    Rig::shape(&rig.client, "veth1", 2, 1_000_000);
    let end = |setup, host, port| {
        let address = (Ipv4Addr::UNSPECIFIED, port).into();
        Setup { low_latency: true, address, ..setup }.build_noq(host, true)
    };
    let client = end(Setup::client(&rig), &rig.client, 0);
    let server = end(Setup::server(&rig), &rig.server, PORT);
    let (up, down) =
        tokio::join!(on_noq::dial(&client, (rig.server.v4, PORT)), on_noq::accept(&server));
    on_noq::transfer(&down, &up, 10_000).await;
    let route = noq::FourTuple::from_remote((second, PORT).into());
    let slow = up.open_path(route, noq::PathStatus::Available).await.unwrap();

    let watch = until("the windows fit their links, and the rates add up", || {
        let [fast, slow] = [noq::PathId::ZERO, slow.id()].map(|id| up.path_stats(id).unwrap());
        let rate = up.target_rate().unwrap().bps();
        slow.udp_tx.bytes > LARGE * 2
            && slow.cwnd * 2 < fast.cwnd
            && fast.cwnd < LARGE / 2
            && (4_000_000..12_000_000).contains(&rate)
    });
    tokio::select! {
        () = watch => {}
        () = on_noq::transfer(&up, &down, 100_000_000) => panic!("the transfer has ended"),
    }
}
