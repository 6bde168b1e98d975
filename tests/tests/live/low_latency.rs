//! The low-latency controller on real connections. Its figures are the benchmarks' matter.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{
    AckFormat, Config, LowLatencyConfig, LowLatencyState, Rate, Times, Timestamps,
};
use quicstamp_testbed::{Capacity, Link, Path};
use quicstamp_tests::quic::{Control, Flow, Pair, Setup, Uplink, client_tls, noq as on_noq};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{PATIENCE, Rig, Testbed, until};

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
    let flow = ours.saturate(Control::Stamps).await;
    let plain = cubics.saturate(Control::Cubic).await;
    await_second(&cubics, |_, p95| p95 > Duration::from_millis(300)).await;
    await_second(&ours, is_full_and_short).await;
    assert_eq!((plain.connection.target_rate(), plain.connection.controller_times()), (None, None));
    assert!(flow.connection.congestion_state().into_any().is::<LowLatencyState>());

    flow.endpoint.rebind(ours.socket()).unwrap();
    ours.path().rtt *= 3;
    await_second(&ours, |_, _| true).await;
    await_second(&ours, is_full_and_short).await;
}

#[tokio::test]
async fn it_goes_by_time_stamp_frames_too() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 10, 1_000_000);
    let client = Setup::client(&rig).format(AckFormat::TimeStamp).transport(|transport| {
        transport.congestion_controller_factory(Arc::new(LowLatencyConfig::default()))
    });
    let pair = Pair::with(&rig, client, Setup::server(&rig).format(AckFormat::TimeStamp)).await;
    pair.upload(1_500_000).await;
    assert_eq!(pair.up.controller_times(), Some(Times::Stamps));
}

/// Sends a frame every 30 ms at the `rate`, until that is `wanted`.
async fn encode(flow: &Flow, mut rate: impl FnMut() -> Rate, wanted: std::ops::Range<u64>) {
    let (start, period) = (Instant::now(), Duration::from_millis(30));
    loop {
        let rate = rate();
        if wanted.contains(&rate.bps()) {
            return;
        }
        assert!(start.elapsed() < PATIENCE, "{rate}");
        for _ in 0..rate.bytes_in(period).div_ceil(1000) {
            flow.connection.send_datagram(vec![0; 1000].into()).unwrap();
        }
        tokio::time::sleep(period).await;
    }
}

#[tokio::test]
async fn the_target_rate_rises_to_the_link_falls_without_acks_and_its_feed_ends() {
    let uplink = Uplink::new(link(6));
    let flow = uplink.connect(Control::Stamps).await;
    let mut rates = flow.connection.target_rates().unwrap();
    let mut rate = rates.next().await.unwrap();
    assert!(rate.bps() <= 1_000_000);
    let mut fed = || {
        rate = rates.try_next().unwrap_or(rate);
        rate
    };
    encode(&flow, &mut fed, 4_000_000..6_000_000).await;
    uplink.path().down.loss = 1.0;
    encode(&flow, &mut fed, 0..100_000).await;
    assert!(flow.connection.target_rate().unwrap().bps() < 100_000);
    uplink.path().down.loss = 0.0;
    encode(&flow, &mut fed, 4_000_000..6_000_000).await;
    flow.connection.close(0_u8.into(), b"");
    tokio::time::timeout(PATIENCE, async { while rates.next().await.is_some() {} }).await.unwrap();
}

#[tokio::test]
async fn a_bindings_controller_is_the_same_on_an_endpoint_that_is_not_the_bindings() {
    let rig = Rig::without_daemon();
    let controller = Binding::new(Config::default().listener(&rig.options())).low_latency();
    let client = Setup::client(&rig).transport(|it| it.congestion_controller_factory(controller));
    let pair = Pair::with(&rig, client.stock(), Setup::server(&rig)).await;
    pair.upload(100_000).await;
    assert!(pair.up.target_rate().is_some());
    assert_eq!(pair.up.controller_times(), Some(Times::Acks));
    assert!(pair.up.congestion_state().into_any().is::<LowLatencyState>());
}

#[tokio::test]
async fn it_needs_no_binding() {
    let uplink = Uplink::new(link(6));
    let flow = uplink.connect(Control::AckTimes).await;
    encode(&flow, || flow.connection.target_rate().unwrap(), 4_000_000..6_000_000).await;
    let state =
        flow.connection.congestion_state().into_any().downcast::<LowLatencyState>().unwrap();
    assert_eq!([state.times(), flow.connection.controller_times().unwrap()], [Times::Acks; 2]);
    drop(flow);
    let _flow = uplink.saturate(Control::AckTimes).await;
    await_second(&uplink, |_, _| true).await;
    await_second(&uplink, is_full_and_short).await;
}

#[tokio::test]
async fn losses_by_chance_do_not_slow_it() {
    let mut path = link(12);
    path.up.loss = 0.01;
    let uplink = Uplink::new(path);
    let flow = uplink.saturate(Control::Stamps).await;
    until("many are lost", || flow.connection.stats().path.lost_packets > 30).await;
    await_second(&uplink, is_full_and_short).await;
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
async fn it_takes_the_stamps_of_any_format_and_else_the_times_of_acks() {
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
        assert!(pair.up.congestion_state().window() < LARGE, "{format:?}");
        let times = if format.is_some() { Times::Stamps } else { Times::Acks };
        while pair.up.controller_times() != Some(times) {
            assert!(pair.up.stats().udp_tx.bytes < 30_000_000, "{format:?}");
            pair.upload(500_000).await;
        }
        pair.shut_down(&rig.server).await;
    }
}

#[tokio::test]
async fn a_setting_makes_it_cubic_for_a_stock_peer() {
    let (rig, config) = (shaped(), Arc::new(*LowLatencyConfig::default().ack_times(false)));
    let client = Setup::client(&rig).transport(|it| it.congestion_controller_factory(config));
    let pair = Pair::with(&rig, client, roomy(Setup::server(&rig)).stock()).await;
    pair.upload(1_000_000).await;
    assert!(pair.up.congestion_state().window() > LARGE);
    assert_eq!(pair.up.controller_times(), Some(Times::Neither));
}

#[tokio::test]
async fn on_plain_noq_it_keeps_its_window_small_and_has_a_rate() {
    let rig = shaped();
    let mut transport = noq::TransportConfig::default();
    transport.congestion_controller_factory(Arc::new(LowLatencyConfig::default()));
    let tls = noq::crypto::rustls::QuicClientConfig::try_from(client_tls()).unwrap();
    let mut config = noq::ClientConfig::new(Arc::new(tls));
    config.transport_config(transport.into());
    let (socket, runtime) =
        (Rig::bind(&rig.client, (Ipv4Addr::UNSPECIFIED, 0)), Arc::new(noq::TokioRuntime));
    let client = noq::Endpoint::new(noq::EndpointConfig::default(), None, socket, runtime).unwrap();
    let server = Setup::server(&rig).build_noq(&rig.server, false);
    let dial = client.connect_with(config, (rig.server.v4, PORT).into(), "localhost").unwrap();
    let (up, down) = tokio::join!(dial, on_noq::accept(&server));
    let up = up.unwrap();
    on_noq::transfer(&up, &down, 1_000_000).await;
    assert!(up.path_stats(noq::PathId::ZERO).unwrap().cwnd < LARGE);
    assert!(up.controller_times() == Some(Times::Acks) && up.target_rate().is_some());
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
