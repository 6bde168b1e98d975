//! Without the daemon's stamps, UDP GRO gives way to socket timestamps.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use quicstamp_client::Source::{Socket, Xdp};
use quicstamp_client::{Monotonic, Received, StampedSocket};
use quicstamp_quic::Gro;
use quicstamp_tests::quic::{Pair, Setup};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Host, Namespace, PATIENCE, Rig, block_on, eventually, refuse_socket_option};

const MEGABYTE: usize = 1_000_000;
const QUIET: Duration = Duration::from_micros(200);

/// A host behind a bridge on the server, which sends [`PORT`] to it.
fn container(rig: &Rig) -> Host {
    let v4 = Ipv4Addr::new(198, 51, 100, 2);
    let inner = Host { namespace: Namespace::new().unwrap(), v4, v6: v4.to_ipv6_mapped() };
    let far = Rig::netns(&inner);
    for line in [
        "ip link add br0 up type bridge",
        "ip address add 198.51.100.1/24 dev br0",
        &format!("ip link add port0 up master br0 type veth peer name eth0 netns {far}"),
        "sysctl -qw net.ipv4.ip_forward=1",
        "nft add table ip nat",
        "nft add chain ip nat in { type nat hook prerouting priority dstnat ; }",
        &format!("nft add rule ip nat in iifname veth0 udp dport {PORT} dnat to {v4}"),
    ] {
        Rig::sh(&rig.server, line);
    }
    Rig::sh(&inner, "ip address add 198.51.100.2/24 dev eth0");
    Rig::sh(&inner, "ip link set eth0 up");
    Rig::sh(&inner, "ip route add default via 198.51.100.1");
    inner
}

/// With GRO pinned on most packets have no sample. By default, and pinned off, 99% have one.
async fn socket_stamps_arrive(rig: &Rig, client: &Host, server: &Host, address: Ipv4Addr) {
    for gro in [Gro::On, Gro::Auto, Gro::Off] {
        let end = Setup::server(rig).config(|config| config.gro(gro)).build(server);
        let pair = Pair::connect(Setup::client(rig).build(client), end, (address, PORT)).await;
        pair.await_stamps().await;
        let audit = pair.audit_upload();
        pair.upload(4 * MEGABYTE).await;
        let report = if gro == Gro::On { { audit }.report() } else { audit.complete().await };
        assert_eq!(report.wrong, 0);
        let (stamped, unstamped) = (report.from_source(Socket), report.unstamped.len());
        assert_eq!((stamped, pair.server.has_gro()), (report.stamped.len(), gro == Gro::On));
        match gro {
            Gro::On => assert!(unstamped > stamped, "{unstamped} merged, {stamped} not"),
            _ => assert!(stamped >= unstamped * 99, "{unstamped} of {stamped} have no sample"),
        }

        pair.shut_down(server).await;
    }
}

#[tokio::test]
async fn with_no_daemon() {
    let rig = Rig::without_daemon();
    rig.like_a_wire();
    socket_stamps_arrive(&rig, &rig.client, &rig.server, rig.server.v4).await;
}

#[tokio::test]
async fn with_a_daemon_on_another_interface() {
    let mut rig = Rig::without_daemon();
    rig.like_a_wire();
    Rig::sh(&rig.server, "ip link add other0 up type veth peer name other1");
    let mut command = rig.quicstamp(&["daemon", "--no-pin", "--mode=native", "-i", "other0"]);
    rig.daemon = Some(Rig::launch(&rig.server, &mut command, &rig.socket()));
    socket_stamps_arrive(&rig, &rig.client, &rig.server, rig.server.v4).await;
}

#[tokio::test]
async fn on_loopback() {
    let rig = Rig::with_daemon();
    socket_stamps_arrive(&rig, &rig.server, &rig.server, Ipv4Addr::LOCALHOST).await;
    socket_stamps_arrive(&rig, &rig.server, &rig.server, rig.server.v4).await;
}

#[tokio::test]
async fn through_a_tunnel() {
    let rig = Rig::with_daemon();
    rig.like_a_wire();
    for (host, peer, number) in [(&rig.client, &rig.server, 1), (&rig.server, &rig.client, 2)] {
        let far = peer.v4;
        Rig::sh(host, &format!("ip link add tunnel0 up type vxlan id 1 dstport 4789 remote {far}"));
        Rig::sh(host, &format!("ip address add 203.0.113.{number}/24 dev tunnel0"));
    }
    socket_stamps_arrive(&rig, &rig.client, &rig.server, Ipv4Addr::new(203, 0, 113, 2)).await;
}

#[tokio::test]
async fn in_a_container_behind_a_bridge_and_dnat() {
    let rig = Rig::with_daemon();
    rig.like_a_wire();
    let inner = container(&rig);
    let server = Setup::server(&rig).build(&inner);
    let client = Setup::client(&rig).build(&rig.client);
    let pair = Pair::connect(client, server, (rig.server.v4, PORT)).await;
    pair.await_stamps().await;
    let report = pair.audited_upload(4 * MEGABYTE).await;
    assert!(report.from_source(Socket) >= report.unstamped.len() * 99 && report.sent > 2000);
}

#[tokio::test]
async fn gro_follows_the_daemon_and_does_not_flap() {
    let mut rig = Rig::without_daemon();
    rig.like_a_wire();
    let pair = Pair::new(&rig).await;
    let mut states = Vec::new();
    let mut run_until = async |is_on: bool| {
        let mut steady = 0;
        while steady < 50 {
            pair.upload(100_000).await;
            tokio::time::sleep(Duration::from_millis(10)).await;
            states.push(pair.server.has_gro());
            steady = if pair.server.has_gro() == is_on { steady + 1 } else { 0 };
        }
    };
    let work = async {
        run_until(false).await;
        rig.start_daemon(&["--no-pin"]);
        run_until(true).await;
        let report = pair.audited_upload(MEGABYTE).await.all_from(Xdp);
        assert!(report.seen().any(|seen| seen.merged));
        rig.stop_daemon(rustix::process::Signal::TERM);
        run_until(false).await;
    };
    tokio::time::timeout(2 * PATIENCE, work).await.unwrap();
    states.dedup();
    assert_eq!(states, [false, true, false]);
}

#[tokio::test]
async fn gro_is_on_while_nobody_asks() {
    let rig = Rig::without_daemon();
    rig.like_a_wire();
    let plain = Pair::with(&rig, Setup::client(&rig).stock(), Setup::server(&rig)).await;
    plain.upload(MEGABYTE).await;
    assert!(plain.server.has_gro());

    let client = Setup::client(&rig).build(&rig.client);
    let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), plain.server.accept());
    let (up, _down) = (up.unwrap(), down.unwrap());
    assert!(!plain.server.has_gro());
    up.close(0_u8.into(), b"");
    let uploads = async {
        while !plain.server.has_gro() {
            plain.upload(10_000).await;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, uploads).await.unwrap();
}

#[test]
fn switching_gro_loses_no_datagram_that_is_queued_or_on_its_way() {
    const BATCHES: usize = 1000;
    let rig = Rig::without_daemon();
    let [socket, from] = [PORT, 0].map(|port| Rig::bind(&rig.server, (Ipv4Addr::LOCALHOST, port)));
    let Receiver { socket, .. } = Receiver::on(socket, &rig.options());
    setsockopt(&from, sockopt::UdpGsoSegment, &100).unwrap();
    let send = || from.send_to(&[7; 1000], (Ipv4Addr::LOCALHOST, PORT)).unwrap();
    (0..10).for_each(|_| _ = send());
    socket.set_gro(false);

    let (mut buffer, mut count, mut merged) = (vec![0; StampedSocket::BUFFER_LEN], 0, 0);
    thread::scope(|scope| {
        scope.spawn(|| (10..BATCHES).for_each(|_| _ = (send(), thread::sleep(QUIET / 10))));
        for reads in 1.. {
            for datagram in socket.recv(&mut buffer).unwrap().datagrams(&buffer) {
                assert_eq!(datagram.payload.len(), 100);
                (count, merged) = (count + 1, merged + usize::from(datagram.merged));
            }
            if count == 10 * BATCHES {
                break;
            }
            socket.set_gro(reads % 40 > 20);
        }
    });
    assert!(merged >= 100);
}

#[test]
fn a_time_that_the_kernel_has_copied_is_no_stamp() {
    for (feature, is_forwarded) in
        [("rx-udp-gro-forwarding", true), ("rx-gro-list", true), ("rx-gro-list", false)]
    {
        for batch in [1, 32] {
            let rig = Rig::without_daemon();
            rig.like_a_wire();
            rig.merge_at_server(Some(Duration::from_millis(20))).unwrap();
            Rig::sh(&rig.server, &format!("ethtool -K veth0 {feature} on"));
            let inner = is_forwarded.then(|| container(&rig));
            let socket =
                Rig::bind(inner.as_ref().unwrap_or(&rig.server), (Ipv4Addr::UNSPECIFIED, PORT));
            let Receiver { socket, .. } = Receiver::on(socket, &rig.options());
            socket.set_gro(false);
            let (from, to) = (sender(&rig), (rig.server.v4, PORT).into());
            eventually("a lone datagram has a time", || {
                times(&from, to, 1, &socket, 1)[0].is_some()
            });

            // A busy machine may send so slowly that each packet is alone, and has its own time.
            eventually("a train is merged", || {
                let mut times = times(&from, to, 8, &socket, batch);
                times.retain(Option::is_some);
                assert!(times.is_sorted_by(|a, b| a < b), "{feature}: {times:?}");
                times.is_empty()
            });
            // By now the socket also knows each datagram's device and hop limit.
            for _ in 0..5 {
                let times =
                    Vec::from_iter(times(&from, to, 8, &socket, batch).into_iter().flatten());
                assert!(times.is_sorted_by(|a, b| a < b), "{feature}: {times:?}");
            }
        }
    }
}

/// Sends `count` packets 160 µs apart, and reads them `batch` at a time.
fn times(
    from: &UdpSocket,
    to: SocketAddr,
    count: usize,
    socket: &StampedSocket,
    batch: usize,
) -> Vec<Option<Monotonic>> {
    for _ in 0..count {
        from.send_to(&packet(1, 1000), to).unwrap();
        thread::sleep(Duration::from_micros(160));
    }
    let (mut times, mut space) = (Vec::new(), vec![0; batch * StampedSocket::BUFFER_LEN]);
    while times.len() < count {
        let chunks = space.chunks_mut(StampedSocket::BUFFER_LEN);
        let (mut buffers, mut received) =
            (Vec::from_iter(chunks.map(IoSliceMut::new)), [Received::default(); 32]);
        let read = socket.recv_many(&mut buffers, &mut received).unwrap();
        let datagrams =
            received[..read].iter().zip(&buffers).flat_map(|(one, buffer)| one.datagrams(buffer));
        times.extend(datagrams.map(|datagram| datagram.buffer_time.filter(|_| !datagram.merged)));
    }
    times
}

#[test]
fn a_kernel_that_refuses_udp_gro_is_no_error() {
    let rig = Rig::without_daemon();
    rig.like_a_wire();
    refuse_socket_option(libc::SOL_UDP, libc::UDP_GRO);
    block_on(async {
        let pair = Pair::new(&rig).await;
        pair.await_stamps().await;
        assert!(!pair.server.has_gro());
        let report = pair.audited_upload(MEGABYTE).await;
        assert!(report.from_source(Socket) >= 700.max(report.unstamped.len() * 99));
    });
}
