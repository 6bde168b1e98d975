//! The binding in other people's programs: beside other crates, misused, and on a stack that changes.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};
use std::time::Duration;

use quicstamp_client::Source::Xdp;
use quicstamp_quic::path_data::{PathData, Roles, Statistic};
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::resume::PathSharing;
use quicstamp_quic::{Config, Obstacle, Timestamps};
use quicstamp_tests::quic::{self, Fate, Pair, Quirk, Setup, drain};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{PATIENCE, Rig, until};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{ClientConfig, Connection, Endpoint, ServerConfig, TokioRuntime, TransportConfig};
use tokio::time::timeout;

struct Warnings(Mutex<Vec<(ThreadId, String)>>);

static WARNINGS: Warnings = Warnings(Mutex::new(Vec::new()));

impl Warnings {
    fn listen() {
        let _ = log::set_logger(&WARNINGS);
        log::set_max_level(log::LevelFilter::Warn);
    }

    /// Takes this test's warnings of `obstacle`, and counts them.
    fn of(obstacle: Obstacle) -> usize {
        let is_ours = |(thread, text): &mut (ThreadId, String)| {
            *thread == thread::current().id() && text.contains(&obstacle.to_string())
        };
        WARNINGS.0.lock().unwrap().extract_if(.., is_ours).count()
    }
}

impl log::Log for Warnings {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0.lock().unwrap().push((thread::current().id(), record.args().to_string()));
    }

    fn flush(&self) {}
}

#[tokio::test]
async fn an_echo_over_web_transport() {
    let rig = Rig::with_daemon();
    let [client, server] =
        [(); 2].map(|()| Binding::new(Config::default().listener(&rig.options())));
    let config = ServerConfig::with_crypto(server.server_crypto(quic::server_tls()).unwrap());
    let socket = Rig::bind(&rig.server, (rig.server.v4, PORT));
    let server = server.endpoint(Default::default(), Some(config), socket).unwrap();
    tokio::spawn(async {
        let mut server = web_transport_quinn::Server::new(server);
        let session = server.accept().await.unwrap().ok().await.unwrap();
        while let Ok(datagram) = session.read_datagram().await {
            // Each end finds the path's MTU for itself.
            until("it fits", || datagram.len() <= session.max_datagram_size()).await;
            session.send_datagram(datagram).unwrap();
        }
    });

    let mut tls = quic::client_tls();
    tls.alpn_protocols = vec![web_transport_quinn::ALPN.into()];
    let config = ClientConfig::new(client.client_crypto(tls).unwrap());
    let socket = Rig::bind(&rig.client, (rig.client.v4, 0));
    let endpoint = client.endpoint(Default::default(), None, socket).unwrap();
    let dial = endpoint.connect_with(config, (rig.server.v4, PORT).into(), "localhost").unwrap();
    let url: url::Url = "https://localhost/echo".parse().unwrap();
    let session = web_transport_quinn::Session::connect(dial.await.unwrap(), url).await.unwrap();

    until("the MTU is known", || session.max_datagram_size() > 1400).await;
    let (size, mut feed) = (session.max_datagram_size(), session.feed(10_000).unwrap());
    for count in 0..200 {
        assert_eq!(session.max_datagram_size(), size);
        session.send_datagram(vec![count; size].into()).unwrap();
        let echo = timeout(PATIENCE, session.read_datagram()).await.unwrap().unwrap();
        assert_eq!(echo, vec![count; size]);
    }
    // Stamps need a packet of their own here, and the last ones have not earned one.
    let mut samples = 0;
    until("the stamps are back", || {
        samples += drain(&mut feed).len();
        samples >= 200 - 32
    })
    .await;
}

#[tokio::test]
async fn a_feed_ends_when_its_connection_times_out() {
    let rig = Rig::without_daemon();
    let pair = loop {
        let idle = Duration::from_secs(1).try_into().ok();
        let client = Setup::client(&rig).transport(|transport| transport.max_idle_timeout(idle));
        let server = Setup { address: (Ipv6Addr::UNSPECIFIED, 0).into(), ..Setup::server(&rig) };
        let (client, server) = (client.build(&rig.client), server.build(&rig.server));
        let port = server.endpoint.local_addr().unwrap().port();
        // A busy machine may let the handshake time out.
        if let (Ok(up), Ok(down)) =
            tokio::join!(client.dial((rig.server.v4, port)), server.accept())
        {
            break Pair { client, server, up, down };
        }
    };
    pair.server.wire.impair(|_| Fate::Lose);
    let mut feed = pair.up.feed(10).unwrap();
    timeout(PATIENCE, async { while feed.next().await.is_some() {} }).await.unwrap();
    assert_eq!(pair.up.closed().await, quinn::ConnectionError::TimedOut);
}

#[tokio::test]
async fn a_foreign_socket_is_named_until_the_bindings_is_back() {
    Warnings::listen();
    for turns in [true, false] {
        let rig = Rig::with_daemon();
        let client = Setup { turns, ..Setup::client(&rig) };
        let pair = Pair::with(&rig, client, Setup::server(&rig)).await;
        pair.download(100_000).await;
        assert_eq!((pair.up.stamp_obstacle(), Warnings::of(Obstacle::ForeignSocket)), (None, 0));

        let socket = Rig::bind(&rig.client, (Ipv6Addr::UNSPECIFIED, 0));
        let socket = quinn::Runtime::wrap_udp_socket(&TokioRuntime, socket).unwrap();
        pair.client.endpoint.rebind_abstract(socket).unwrap();
        pair.download(100_000).await;
        assert_eq!(pair.up.stamp_obstacle(), Some(Obstacle::ForeignSocket));
        assert_eq!(Warnings::of(Obstacle::ForeignSocket), 1);

        pair.client.migrate(&rig.client);
        pair.upload(10).await;
        pair.download(100_000).await;
        assert_eq!(pair.up.stamp_obstacle(), None);
    }
}

#[tokio::test]
async fn a_config_on_another_endpoint_is_named() {
    Warnings::listen();
    let rig = Rig::with_daemon();
    let server = Setup::server(&rig).build(&rig.server);
    let [bound, stock] = [Setup::client(&rig), Setup::client(&rig).stock()]
        .map(|setup| setup.build(&rig.client).endpoint);
    let hooked = ClientConfig::new(Binding::default().client_crypto(quic::client_tls()).unwrap());
    for (endpoint, config, obstacle, warnings) in [
        (&stock, hooked.clone(), Obstacle::ForeignSocket, 1),
        (&bound, hooked, Obstacle::ForeignSocket, 1),
        (&bound, plain_client(), Obstacle::ForeignConfig, 1),
    ] {
        let dial = endpoint.connect_with(config, (rig.server.v4, PORT).into(), "localhost");
        let (up, down) = tokio::join!(dial.unwrap(), server.accept());
        let (up, down) = (up.unwrap(), down.unwrap());
        quic::transfer(&down, &up, 100_000).await;
        assert_eq!((up.stamp_obstacle(), Warnings::of(obstacle)), (Some(obstacle), warnings));
    }
}

fn plain_client() -> ClientConfig {
    ClientConfig::new(Arc::new(QuicClientConfig::try_from(quic::client_tls()).unwrap()))
}

#[tokio::test]
async fn a_plain_connection_that_shares_the_controllers_config_reaches_no_other() {
    for turns in [true, false] {
        let rig = Rig::with_daemon();
        let server = Setup::server(&rig).resuming().config(|c| c.congestion_data(Roles::CONSUME));
        let server = server.build(&rig.server);
        let mut config = Config::default();
        config.congestion_data(Roles::SHARE).statistics_interval(Duration::ZERO);
        let binding = Binding::new(config.listener(&rig.options()));
        let mut transport = TransportConfig::default();
        transport.congestion_controller_factory(binding.careful_resume());
        let transport = Arc::new(transport);

        let socket = || Rig::bind(&rig.client, (Ipv4Addr::UNSPECIFIED, 0));
        let runtime = if turns { binding.runtime() } else { Arc::new(TokioRuntime) };
        let first = binding.socket(socket()).unwrap();
        let endpoint = Endpoint::new_with_abstract_socket(Default::default(), None, first, runtime);
        let endpoint = endpoint.unwrap();
        let connect = async |mut config: ClientConfig| -> (Connection, Connection) {
            config.transport_config(transport.clone());
            let dial = endpoint.connect_with(config, (rig.server.v4, PORT).into(), "localhost");
            let (up, down) = tokio::join!(dial.unwrap(), server.accept());
            (up.unwrap(), down.unwrap())
        };
        let (quiet, its_peer) =
            connect(ClientConfig::new(binding.client_crypto(quic::client_tls()).unwrap())).await;
        let mut reports = its_peer.path_data(10_000).unwrap();
        endpoint.rebind(socket()).unwrap();

        quic::transfer(&quiet, &its_peer, 10).await;
        let (busy, down) = connect(plain_client()).await;
        for _ in 0..20 {
            tokio::join!(
                quic::transfer(&busy, &down, 500_000),
                quic::transfer(&quiet, &its_peer, 10)
            );
        }
        let mut in_flight = Vec::new();
        for report in drain(&mut reports) {
            let PathData::Congestion(data) = report else { unreachable!() };
            in_flight.extend(data.unprotected.iter().filter_map(|statistic| match statistic {
                Statistic::MaxInFlight(bytes) => Some(*bytes),
                _ => None,
            }));
        }
        assert!(in_flight.iter().max().is_some_and(|&most| most < 20_000), "{in_flight:?}");
    }
}

/// Zeros are what a reserve looks like.
async fn send_zeros(from: &Connection, to: &Connection) {
    let send = async { from.open_uni().await.unwrap().write_all(&[0; 300_000]).await.unwrap() };
    let receive = async { to.accept_uni().await.unwrap().read_to_end(1 << 20).await.unwrap() };
    assert!(tokio::join!(send, receive).1 == [0; 300_000], "the data has changed");
    for count in 0..20 {
        from.send_datagram(vec![0; 500 + count].into()).unwrap();
        assert_eq!(to.read_datagram().await.unwrap(), vec![0; 500 + count]);
    }
}

#[tokio::test]
async fn a_stack_that_misbehaves_loses_stamps_and_no_data() {
    Warnings::listen();
    for quirk in [Quirk::LeavesNoRoom, Quirk::LeavesDirt, Quirk::AsksOnce] {
        for from_the_start in [true, false] {
            let rig = Rig::with_daemon();
            let (client, server) =
                (Setup::client(&rig).build(&rig.client), Setup::server(&rig).build(&rig.server));
            if from_the_start {
                server.tap.misbehave(quirk);
            }
            let pair = Pair::connect(client, server, (rig.server.v4, PORT)).await;
            if !from_the_start {
                pair.audited_upload(100_000).await.all_from(Xdp);
                pair.server.tap.misbehave(quirk);
            }
            let Pair { up, down, .. } = &pair;
            let mut audit = pair.audit_upload();
            let work = async {
                if from_the_start {
                    tokio::join!(send_zeros(up, down), send_zeros(down, up));
                }
                tokio::join!(pair.upload(1_000_000), pair.download(1_000_000));
                tokio::join!(send_zeros(up, down), send_zeros(down, up));
            };
            timeout(PATIENCE, work).await.unwrap();
            assert_eq!(audit.report().wrong, 0);

            // An old answer is still an answer, so that stack is never found out.
            let obstacle = (!matches!(quirk, Quirk::AsksOnce)).then_some(Obstacle::Stack);
            assert_eq!(down.stamp_obstacle(), obstacle, "{quirk:?}");
            assert_eq!(Warnings::of(Obstacle::Stack), usize::from(obstacle.is_some()));
            let next = Pair::connect(pair.client, pair.server, (rig.server.v4, PORT)).await;
            next.upload(100_000).await;
            assert_eq!(next.down.stamp_obstacle(), obstacle);
        }
    }
}
