//! What quinn and noq have in common.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, setsockopt, sockopt};
use quicstamp_quic::{AckFormat, Config, Gro, Timestamps};
use quicstamp_tests::quic::{ALPN, client_tls, drain, server_tls};
use quicstamp_tests::{Host, PATIENCE, Rig, until};
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use super::Binding;
use super::stack::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use super::stack::{
    ClientConfig, Connection, ConnectionError, Endpoint, EndpointConfig, Runtime, ServerConfig,
    TokioRuntime,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    Binding,
}

pub(super) const KINDS: [Kind; 2] = [Kind::Plain, Kind::Binding];

/// Makes the parts of one endpoint.
pub(super) struct Maker(pub(super) Option<Binding>);

impl Maker {
    pub(super) fn new(kind: Kind) -> Self {
        let mut config = Config::default();
        Self((kind == Kind::Binding).then(|| Binding::new(config.stock_handshake_data(true))))
    }

    pub(super) fn server(&self, tls: rustls::ServerConfig) -> ServerConfig {
        ServerConfig::with_crypto(match &self.0 {
            Some(binding) => binding.server_crypto(tls).unwrap(),
            None => Arc::new(QuicServerConfig::try_from(tls).unwrap()),
        })
    }

    pub(super) fn client(&self, tls: rustls::ClientConfig) -> ClientConfig {
        ClientConfig::new(match &self.0 {
            Some(binding) => binding.client_crypto(tls).unwrap(),
            None => Arc::new(QuicClientConfig::try_from(tls).unwrap()),
        })
    }

    fn runtime(&self) -> Arc<dyn Runtime> {
        self.0.as_ref().map_or(Arc::new(TokioRuntime), Binding::runtime)
    }

    pub(super) fn socket(&self, socket: UdpSocket) -> super::Socket {
        self.runtime().wrap_udp_socket(socket).unwrap()
    }

    pub(super) fn endpoint(&self, server: Option<ServerConfig>) -> Endpoint {
        self.endpoint_on(UdpSocket::bind("127.0.0.1:0").unwrap(), server)
    }

    fn endpoint_on(&self, socket: UdpSocket, server: Option<ServerConfig>) -> Endpoint {
        let (config, socket) = (EndpointConfig::default(), self.socket(socket));
        Endpoint::new_with_abstract_socket(config, server, socket, self.runtime()).unwrap()
    }
}

pub(super) async fn connect(
    client: &Endpoint,
    config: ClientConfig,
    server: &Endpoint,
) -> (Connection, Connection) {
    let dial = client.connect_with(config, server.local_addr().unwrap(), "localhost").unwrap();
    let (up, down) = tokio::join!(dial, async { server.accept().await.unwrap().await });
    (up.unwrap(), down.unwrap())
}

pub(super) async fn pair(near: Kind, far: Kind) -> ([Endpoint; 2], Connection, Connection) {
    let (near, far) = (Maker::new(near), Maker::new(far));
    let (server, client) = (far.endpoint(Some(far.server(server_tls()))), near.endpoint(None));
    let (up, down) = connect(&client, near.client(client_tls()), &server).await;
    ([client, server], up, down)
}

async fn transfer(from: &Connection, to: &Connection, len: usize) {
    let send = async {
        let mut stream = from.open_uni().await.unwrap();
        stream.write_all(&vec![7; len]).await.unwrap();
        stream.finish().unwrap();
        stream.stopped().await.unwrap();
    };
    let receive = async { to.accept_uni().await.unwrap().read_to_end(len).await.unwrap() };
    assert_eq!(tokio::join!(send, receive).1.len(), len);
}

/// A connected socket reads the ICMP message of a closed port as an error, ahead of any datagram.
pub(super) async fn ends_when_a_read_fails(kind: Kind) -> bool {
    let rig = Rig::without_daemon();
    let bind = |port| rig.server.namespace.enter(|| Ok(UdpSocket::bind(("127.0.0.1", port))?));
    let socket = bind(1000).unwrap();
    socket.connect("127.0.0.1:2000").unwrap();
    socket.send(b"to nobody").unwrap();
    let (near, far) = (Maker::new(Kind::Plain), Maker::new(kind));
    let server = far.endpoint_on(socket, Some(far.server(server_tls())));
    let (client, address) = (near.endpoint_on(bind(2000).unwrap(), None), server.local_addr());
    let _dial = client.connect_with(near.client(client_tls()), address.unwrap(), "localhost");
    timeout(PATIENCE, server.accept()).await.unwrap().is_none()
}

/// What a client makes of a certificate for another name.
pub(super) async fn misnamed(kind: Kind) -> ConnectionError {
    let (near, far) = (Maker::new(kind), Maker::new(kind));
    let (server, client) = (far.endpoint(Some(far.server(server_tls()))), near.endpoint(None));
    let dial =
        client.connect_with(near.client(client_tls()), server.local_addr().unwrap(), "other");
    let accept = async { server.accept().await.unwrap().await };
    tokio::join!(dial.unwrap(), accept).0.unwrap_err()
}

#[tokio::test]
async fn a_failure_of_tls_reads_alike() {
    assert_eq!(misnamed(Kind::Plain).await.to_string(), misnamed(Kind::Binding).await.to_string());
}

#[tokio::test]
async fn a_connection_tells_the_same_of_its_handshake() {
    for (near, far) in [(Kind::Plain, Kind::Binding), (Kind::Binding, Kind::Plain)] {
        let (_endpoints, up, down) = pair(near, far).await;
        let told = [&up, &down].map(|end| {
            let data = end.handshake_data().unwrap().downcast::<HandshakeData>().unwrap();
            let chain =
                end.peer_identity().map(|any| any.downcast::<Vec<CertificateDer>>().unwrap());
            (data.protocol.unwrap(), data.server_name, chain.map(|chain| chain.len()))
        });
        assert_eq!(told[0], (ALPN.into(), None, Some(1)));
        assert_eq!(told[1], (ALPN.into(), Some("localhost".into()), None));
        let [near, far] = [&up, &down].map(|end| {
            let mut secret = [0; 32];
            end.export_keying_material(&mut secret, b"label", b"context").map(|()| secret).unwrap()
        });
        assert_eq!(near, far);
    }
}

#[tokio::test]
async fn a_retry_is_made_and_checked_alike() {
    for (near, far) in [(Kind::Plain, Kind::Binding), (Kind::Binding, Kind::Plain)] {
        let (near, far) = (Maker::new(near), Maker::new(far));
        let (server, client) = (far.endpoint(Some(far.server(server_tls()))), near.endpoint(None));
        let (config, address) = (near.client(client_tls()), server.local_addr().unwrap());
        let accept = async {
            loop {
                let incoming = server.accept().await.unwrap();
                if incoming.remote_address_validated() {
                    break incoming.await;
                }
                incoming.retry().unwrap();
            }
        };
        let (up, down) =
            tokio::join!(client.connect_with(config, address, "localhost").unwrap(), accept);
        transfer(&up.unwrap(), &down.unwrap(), 100).await;
    }
}

#[tokio::test]
async fn the_short_ways_to_a_configuration_keep_0rtt() {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    for kind in KINDS {
        let (near, far, roots) = (Maker::new(kind), Maker::new(kind), Arc::new(roots.clone()));
        let chain = vec![made.cert.der().clone()];
        let key = made.signing_key.serialize_der().try_into().unwrap();
        let (server, config) = match (&far.0, &near.0) {
            (Some(far), Some(near)) => {
                assert!(
                    near.with_root_certificates(rustls::RootCertStore::empty().into()).is_err()
                );
                (
                    far.with_single_cert(chain, key).unwrap(),
                    near.with_root_certificates(roots).unwrap(),
                )
            }
            _ => (
                ServerConfig::with_single_cert(chain, key).unwrap(),
                ClientConfig::with_root_certificates(roots).unwrap(),
            ),
        };
        let (server, client) = (far.endpoint(Some(server)), near.endpoint(None));
        let (up, down) = connect(&client, config.clone(), &server).await;
        // The ticket goes ahead of this.
        transfer(&down, &up, 100).await;
        assert_eq!(up.ack_format().is_some(), kind == Kind::Binding);

        let dial = client.connect_with(config, server.local_addr().unwrap(), "localhost").unwrap();
        let Ok((early, _)) = dial.into_0rtt() else {
            panic!("{kind:?} has no 0-RTT");
        };
        // A stream of rejected early data would fail.
        let mut stream = early.open_uni().await.unwrap();
        stream.write_all(b"early").await.unwrap();
        stream.finish().unwrap();
        let _down = server.accept().await.unwrap().await.unwrap();
        stream.stopped().await.unwrap();
    }
}

#[tokio::test]
async fn the_address_is_the_sockets_present_one() {
    for kind in KINDS {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
        let wrapped = Maker::new(kind).socket(socket.try_clone().unwrap().into());
        socket.bind(&"127.0.0.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
        assert_eq!(wrapped.local_addr().ok(), socket.local_addr().unwrap().as_socket());
    }
}

#[tokio::test]
async fn a_peer_without_the_extension_has_no_format() {
    let (_endpoints, up, down) = pair(Kind::Plain, Kind::Binding).await;
    transfer(&down, &up, 10_000).await;
    assert_eq!((down.peer_ack_format(), down.ack_format()), (None, None));

    let (_endpoints, up, _down) = pair(Kind::Binding, Kind::Binding).await;
    assert_eq!(up.peer_ack_format(), Some(AckFormat::ReceiveTs04));
}

#[tokio::test]
async fn a_peer_that_announces_nothing_has_a_format_from_its_first_stamp() {
    let mut config = Config::default();
    let far = Maker(Some(Binding::new(config.ack_format(AckFormat::ReceiveTs).max_timestamps(0))));
    let near = Maker::new(Kind::Binding);
    let (server, client) = (far.endpoint(Some(far.server(server_tls()))), near.endpoint(None));
    let (up, down) = connect(&client, near.client(client_tls()), &server).await;
    let start = Instant::now();
    while up.peer_ack_format() != Some(AckFormat::ReceiveTs) {
        assert!(start.elapsed() < PATIENCE);
        transfer(&up, &down, 10_000).await;
    }
    assert!(up.timestamp_stats().unwrap().timestamps_received > 0);
}

/// How many datagrams of `size` a socket with the default buffer holds of a burst that nobody reads.
fn held(kind: Kind, size: usize) -> usize {
    let [socket, from] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let binding = (kind == Kind::Binding).then(|| Binding::new(Config::default().gro(Gro::Off)));
    let _wrapped = Maker(binding).socket(socket.try_clone().unwrap());
    setsockopt(&from, sockopt::UdpGsoSegment, &(size as i32)).unwrap();
    for _ in 0..1000 {
        from.send_to(&vec![7; 10 * size], socket.local_addr().unwrap()).unwrap();
    }
    let mut buffer = vec![0; 1 << 16];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok()).sum::<usize>() / size
}

#[tokio::test]
async fn without_gro_a_socket_holds_as_much() {
    for size in [1200, 1452] {
        let [plain, ours] = KINDS.map(|kind| held(kind, size));
        println!("of {size} bytes it holds {ours}, and a plain one {plain}");
        assert!(ours >= plain && plain >= 120, "{ours} of {size} bytes beside {plain}");
    }
}

#[tokio::test]
async fn a_buffer_never_shrinks_and_grows_only_once() {
    for forced in [None, Some(256 << 20)] {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        forced.inspect(|size| setsockopt(&socket, sockopt::RcvBufForce, size).unwrap());
        let size = || getsockopt(&socket, sockopt::RcvBuf).unwrap();
        let before = size();
        let stamped = quicstamp_client::StampedSocket::new(socket.try_clone().unwrap()).unwrap();
        [false, true, false, true, false].into_iter().for_each(|on| stamped.set_gro(on));
        assert!((before..=4 * before).contains(&size()), "from {before} to {}", size());
    }
}

#[tokio::test]
async fn bursts_of_datagrams_on_loopback_lose_nothing() {
    const BURST: usize = 120;
    for kind in KINDS {
        let (near, far) = (Maker::new(kind), Maker::new(kind));
        let (server, client) = (far.endpoint(Some(far.server(server_tls()))), near.endpoint(None));
        let (up, down) = connect(&client, near.client(client_tls()), &server).await;
        until("the path's MTU is found", || up.max_datagram_size() > Some(1200)).await;
        for _ in 0..50 {
            (0..BURST).for_each(|_| up.send_datagram(vec![7; 1200].into()).unwrap());
            for _ in 0..BURST {
                timeout(PATIENCE, down.read_datagram()).await.expect("none is lost").unwrap();
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}

fn bind(host: &Host) -> UdpSocket {
    host.namespace.enter(|| Ok(UdpSocket::bind((host.v4, 0))?)).unwrap()
}

#[tokio::test]
async fn a_batch_that_waits_for_the_socket_is_sent_when_the_call_succeeds() {
    let rig = Rig::without_daemon();
    let (near, far, socket) =
        (Maker::new(Kind::Binding), Maker::new(Kind::Binding), bind(&rig.client));
    let server = far.endpoint_on(bind(&rig.server), Some(far.server(server_tls())));
    let client = near.endpoint_on(socket.try_clone().unwrap(), None);
    let (up, down) = connect(&client, near.client(client_tls()), &server).await;
    let (mut feed, start) = (up.feed(10_000).unwrap(), Instant::now());
    while drain(&mut feed).is_empty() {
        assert!(start.elapsed() < PATIENCE, "no stamp comes back");
        transfer(&up, &down, 10).await;
    }

    // Other datagrams fill the socket, and stay in a queue that as good as stands still.
    let shape = "tc qdisc add dev veth0 root tbf rate 8bit burst 1600 limit 10mb";
    Rig::sh(&rig.client, shape);
    while socket.send_to(&[0; 1200], (rig.server.v4, 9)).is_ok() {}
    let mut trace = up.trace(100).unwrap();
    up.send_datagram(vec![7; 1111].into()).unwrap();
    let mut first = None;
    until("the stack has built a packet", || {
        first = drain(&mut trace).into_iter().find(|packet| packet.sent);
        first.is_some()
    })
    .await;
    let (first, freed) = (first.unwrap().packet_number, Instant::now());
    Rig::sh(&rig.client, "tc qdisc del dev veth0 root");

    let sample = async {
        loop {
            let sample = feed.next().await.unwrap();
            if sample.packet_number >= first {
                break sample;
            }
        }
    };
    let sample = timeout(PATIENCE, sample).await.unwrap();
    assert!(sample.sent > freed, "{:?} too early", freed - sample.sent);
}
