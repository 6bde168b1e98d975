//! noq: two paths over two links, and one path to quinn.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use noq::{Connection, Endpoint, FourTuple, Path, PathId, PathStatus};
use quicstamp_proto::frame::Frame;
use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::noq::path_number;
use quicstamp_quic::{AckFormat, Reserve, Timestamps};
use quicstamp_tests::quic::noq::{self as on_noq, accept, dial};
use quicstamp_tests::quic::{self, Cipher, Medians, Setup, drain};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, until};

const SECOND_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);

struct TwoPaths {
    up: Connection,
    down: Connection,
    second: Path,
    cipher: Cipher,
    _ends: [Endpoint; 2],
    _rig: Rig,
}

impl TwoPaths {
    /// Path 0, which noq fills first, is slow towards the server.
    async fn new(format: AckFormat) -> Self {
        let mut rig = Rig::without_daemon();
        let far = Rig::netns(&rig.server);
        Rig::sh(&rig.client, &format!("ip link add veth1 type veth peer name veth1 netns {far}"));
        for (host, number) in [(&rig.client, 1), (&rig.server, 2)] {
            Rig::sh(host, &format!("ip address add 198.51.100.{number}/24 dev veth1"));
            Rig::sh(host, "ip link set veth1 up");
        }
        rig.start_daemon(&["--no-pin", "--interface", "veth1"]);
        Rig::shape(&rig.client, "veth0", 10, 1_000_000);

        let (cipher, any) =
            (Cipher::default(), |port| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)));
        let client = Setup { address: any(0), ..Setup::client(&rig).format(format).cipher(cipher) };
        let server = Setup { address: any(PORT), ..Setup::server(&rig).format(format) };
        let ends = [client.build_noq(&rig.client, true), server.build_noq(&rig.server, true)];
        let (up, down) = tokio::join!(dial(&ends[0], (rig.server.v4, PORT)), accept(&ends[1]));
        // The server's connection IDs for a second path come with this.
        on_noq::transfer(&down, &up, 10_000).await;
        let route = FourTuple::from_remote((SECOND_ADDRESS, PORT).into());
        let second = up.open_path(route, PathStatus::Available).await.unwrap();
        Self { up, down, second, cipher, _ends: ends, _rig: rig }
    }

    /// Brings an ACK on each path. Stamps that have found no room wait for one.
    fn ping(&self, from: &Connection) {
        for id in [PathId::ZERO, self.second.id()] {
            from.path(id).unwrap().ping().unwrap();
        }
    }
}

#[tokio::test]
async fn each_path_shows_its_own_queue() {
    let paths = TwoPaths::new(AckFormat::ReceiveTs).await;
    let TwoPaths { up, down, .. } = &paths;
    let numbers = [0, path_number(paths.second.id())];
    let mut feeds = numbers.map(|path| up.path_feed(path, 1 << 20).unwrap());
    on_noq::transfer(up, down, 8_000_000).await;

    let stats = |path| up.path_timestamp_stats(path).unwrap();
    // Probes of an MTU above the link's never leave.
    let lost = |path: u32| up.path_stats(path.into()).unwrap().lost_plpmtud_probes;
    let (sent, end) = (numbers.map(|path| stats(path).packets_sent), Instant::now());
    let mut samples = [Vec::new(), Vec::new()];
    until("99% of each path's stamps are back", || {
        paths.ping(up);
        (0..2).all(|index| {
            let early = drain(&mut feeds[index]).into_iter().filter(|sample| sample.sent < end);
            samples[index].extend(early);
            samples[index].len() as u64 * 100 >= (sent[index] - lost(numbers[index])) * 99
        })
    })
    .await;

    let [slow, fast] = [0, 1].map(|index| {
        let (samples, stats) = (&samples[index], stats(numbers[index]));
        assert!(samples.iter().all(|sample| sample.path == numbers[index]));
        assert!(samples.len() > 30 && stats.implausible == 0, "{stats:?}");
        Medians::of(samples, &mut DelayEstimator::default()).queueing
    });
    // The first window alone makes a queue of 12 ms. How far it grows depends on the machine.
    assert!(slow > Duration::from_millis(3) && fast < slow / 5, "{slow:?} and {fast:?}");
    let sources = down.stamp_sources().unwrap();
    assert_eq!((sources.socket, sources.none), (0, 0));
}

#[tokio::test]
async fn the_client_reports_on_both_paths_too() {
    let paths = TwoPaths::new(AckFormat::ReceiveTs).await;
    let mut feed = paths.down.feed(1 << 20).unwrap();
    let mut seen = [false; 2];
    until("both paths have a sample", || {
        paths.ping(&paths.down);
        drain(&mut feed).iter().for_each(|sample| seen[sample.path as usize] = true);
        seen == [true; 2]
    })
    .await;
    let is_path_frame = |mut payload: &[u8]| {
        let mut frames = std::iter::from_fn(|| {
            let frame = Frame::parse(payload).ok()??;
            payload = &payload[frame.bytes.len()..];
            Some(frame.name)
        });
        frames.any(|name| name == "PATH_ACK_RECEIVE_TIMESTAMPS")
    };
    assert!(paths.cipher.sent(true).iter().any(|payload| is_path_frame(payload)));
}

#[tokio::test]
async fn a_path_is_abandoned_in_mid_transfer() {
    let paths = TwoPaths::new(AckFormat::ReceiveTs).await;
    let TwoPaths { up, down, .. } = &paths;
    let (mut first, mut second) =
        (up.path_feed(0, 1 << 20).unwrap(), up.path_feed(1, 1 << 20).unwrap());
    let abandon = async {
        for _ in 0..30 {
            first.next().await.unwrap();
        }
        up.path(PathId::ZERO).unwrap().close().unwrap();
        drain(&mut second);
    };
    tokio::join!(on_noq::transfer(up, down, 8_000_000), abandon);
    assert!(drain(&mut second).len() > 1000);
    assert_eq!(up.timestamp_stats().unwrap().implausible, 0);
}

#[tokio::test]
async fn full_datagrams_beside_streams_in_both_directions() {
    let paths = TwoPaths::new(AckFormat::ReceiveTs).await;
    let TwoPaths { up, down, .. } = &paths;
    let mut feed = up.feed(1 << 20).unwrap();
    let datagrams = async |from: &Connection| {
        for _ in 0..1500 {
            let size = from.max_datagram_size().unwrap();
            assert_eq!(size, from.safe_datagram_size().unwrap() + 256);
            from.send_datagram_wait(vec![1; size].into()).await.unwrap();
        }
    };
    let streams = async {
        tokio::join!(on_noq::transfer(up, down, 1 << 20), on_noq::transfer(down, up, 1 << 20))
    };
    tokio::join!(datagrams(up), datagrams(down), streams);
    until("all have arrived", || {
        [up, down].iter().all(|end| end.stats().frame_rx.datagram == 1500)
    })
    .await;

    let (sent, end, mut samples) = (up.timestamp_stats().unwrap().packets_sent, Instant::now(), 0);
    until("99% of their stamps are back", || {
        paths.ping(up);
        samples += drain(&mut feed).iter().filter(|sample| sample.sent < end).count() as u64;
        samples * 100 >= sent * 99
    })
    .await;
}

#[tokio::test]
async fn formats_without_a_path_frame_leave_multipath_working() {
    for format in [AckFormat::InPlace, AckFormat::OneWayDelay] {
        let paths = TwoPaths::new(format).await;
        let mut feed = paths.up.feed(10).unwrap();
        on_noq::transfer(&paths.up, &paths.down, 500_000).await;
        assert_eq!(feed.try_next(), None);
    }
}

#[tokio::test]
async fn quinn_and_noq_exchange_stamps_in_either_role() {
    for &format in AckFormat::ALL {
        for noq_serves in [true, false] {
            let rig = Rig::with_daemon();
            let _daemon = quic::client_daemon(&rig);
            let (client, server) =
                (Setup::client(&rig).format(format), Setup::server(&rig).format(format));
            let address = (rig.server.v4, PORT);
            let (quinn, noq) = if noq_serves {
                let (quinn, noq) = (client.build(&rig.client), server.build_noq(&rig.server, true));
                tokio::join!(quinn.dial(address), accept(&noq))
            } else {
                let (quinn, noq) = (server.build(&rig.server), client.build_noq(&rig.client, true));
                tokio::join!(quinn.accept(), dial(&noq, address))
            };
            let quinn = quinn.unwrap();
            let mut feeds = [quinn.feed(1000).unwrap(), noq.feed(1000).unwrap()];
            tokio::join!(quic::send_stream(&quinn, 100_000), on_noq::receive_stream(&noq, 100_000));
            tokio::join!(on_noq::send_stream(&noq, 100_000), quic::receive_stream(&quinn, 100_000));
            assert!(feeds.iter_mut().all(|feed| feed.try_next().is_some()), "{format}");
            for stats in [quinn.timestamp_stats(), noq.timestamp_stats()] {
                assert_eq!(stats.unwrap().implausible, 0);
            }
        }
    }
}

#[tokio::test]
async fn a_reserve_fits_whatever_the_handshake_leaves_of_a_datagram() {
    let rig = Rig::without_daemon();
    for (port, padding) in (PORT..).zip((0..1200).step_by(60)) {
        let (mut client, mut server) = (Setup::client(&rig), Setup::server(&rig));
        // A second name moves the end of the server's flight.
        let made = rcgen::generate_simple_self_signed([
            "localhost".into(),
            "a.".repeat(padding / 2) + "example",
        ])
        .unwrap();
        let tls = rustls::ServerConfig::builder_with_provider(
            server.server_tls.crypto_provider().clone(),
        );
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let mut tls =
            tls.with_single_cert(vec![made.cert.der().clone()], made.signing_key.into()).unwrap();
        tls.alpn_protocols = vec![quic::ALPN.into()];
        let digest = ring::digest::digest(&ring::digest::SHA256, made.cert.der());
        client.client_tls = quicstamp::testbed::tls_for(&hex::encode(digest)).unwrap();
        (server.server_tls, server.address) = (tls.into(), (Ipv4Addr::UNSPECIFIED, port).into());

        let server = server.config(|config| config.reserve(Reserve::constant(256).unwrap()));
        let (client, server) =
            (client.build_noq(&rig.client, false), server.build_noq(&rig.server, false));
        let (up, down) = tokio::join!(dial(&client, (rig.server.v4, port)), accept(&server));
        on_noq::transfer(&down, &up, 5000).await;
    }
}
