//! Each case runs on the plain stack and on the binding, with default settings and no daemon.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use quicstamp_quic::path_data::Roles;
use quicstamp_quic::{AckFormat, Config, Feed, Rate, Timestamps};
use quicstamp_testbed::Relay;
use quicstamp_tests::quic::{client_tls, drain, server_tls};
use quicstamp_tests::{PATIENCE, Rig, until};
use tokio::time::{sleep, timeout};

use super::stack::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use super::stack::{
    ClientConfig, Connection, Endpoint, ServerConfig, TokioRuntime, TransportConfig,
};
use super::{Binding, black_holes};

const RTT: Duration = Duration::from_millis(20);

/// Beside the largest datagrams stamps need a packet of their own. So many may not have earned one.
const TAIL: u64 = 32;

struct Link {
    up: Connection,
    down: Connection,
    client: Endpoint,
    relay: Option<Relay>,
    feeds: Vec<(Feed, Connection)>,
    rig: Rig,
}

/// The plain stack, and the binding.
fn both() -> [Option<Config>; 2] {
    [None, Some(Config::default())]
}

fn endpoint(rig: &Rig, config: Option<&Config>, resumes: bool) -> Endpoint {
    let socket = Rig::bind(&rig.server, (Ipv4Addr::LOCALHOST, 0));
    let Some(config) = config else {
        let server = Arc::new(QuicServerConfig::try_from(server_tls()).unwrap());
        let client = Arc::new(QuicClientConfig::try_from(client_tls()).unwrap());
        let (server, runtime) = (Some(ServerConfig::with_crypto(server)), Arc::new(TokioRuntime));
        let endpoint = Endpoint::new(Default::default(), server, socket, runtime).unwrap();
        return dialling(endpoint, ClientConfig::new(client));
    };
    let binding = Binding::new(config.clone().listener(&rig.options()));
    let mut server = ServerConfig::with_crypto(binding.server_crypto(server_tls()).unwrap());
    if resumes {
        let mut transport = TransportConfig::default();
        transport.congestion_controller_factory(binding.careful_resume());
        server.transport_config(transport.into());
    }
    let endpoint = binding.endpoint(Default::default(), Some(server), socket).unwrap();
    dialling(endpoint, ClientConfig::new(binding.client_crypto(client_tls()).unwrap()))
}

#[allow(unused_mut, reason = "only quinn needs it")]
fn dialling(mut endpoint: Endpoint, config: ClientConfig) -> Endpoint {
    endpoint.set_default_client_config(config);
    endpoint
}

impl Link {
    async fn new(config: Option<Config>) -> Self {
        Self::with(config, true, false).await
    }

    async fn with(config: Option<Config>, is_long: bool, resumes: bool) -> Self {
        let rig = Rig::without_daemon();
        let (client, server) =
            (endpoint(&rig, config.as_ref(), false), endpoint(&rig, config.as_ref(), resumes));
        let direct = server.local_addr().unwrap();
        let relay = is_long.then(|| {
            let [front, back] = [(); 2].map(|()| Rig::bind(&rig.server, (Ipv4Addr::LOCALHOST, 0)));
            Relay::start(front, back, direct, Rate::from_bps(100_000_000_000), RTT).unwrap()
        });
        let dial =
            client.connect(relay.as_ref().map_or(direct, |relay| relay.address), "localhost");
        let (up, down) =
            tokio::join!(dial.unwrap(), async { server.accept().await.unwrap().await });
        let ends = [up.unwrap(), down.unwrap()];
        until("the MTU is known", || ends.iter().all(|end| end.max_datagram_size() > Some(1400)))
            .await;
        let feeds = ends.iter().filter_map(|end| Some((end.feed(1 << 20)?, end.clone()))).collect();
        let [up, down] = ends;
        Self { up, down, client, relay, feeds, rig }
    }

    /// Waits for the stamps of 99% of the packets in each direction, but for so many that are `lost`.
    async fn stamps_come_back(mut self, lost: u64) {
        for (feed, connection) in &mut self.feeds {
            let mut samples = 0;
            until("99% of the stamps are back", || {
                samples += drain(feed).len() as u64;
                (samples + lost + TAIL) * 100
                    >= connection.timestamp_stats().unwrap().packets_sent * 99
            })
            .await;
            assert_eq!(connection.timestamp_stats().unwrap().implausible, 0);
        }
    }
}

fn largest(connection: &Connection) -> Vec<u8> {
    vec![7; connection.max_datagram_size().unwrap()]
}

async fn pass(from: &Connection, to: &Connection, datagram: Vec<u8>) {
    from.send_datagram(datagram.clone().into()).unwrap();
    assert_eq!(timeout(PATIENCE, to.read_datagram()).await.unwrap().unwrap(), datagram);
}

async fn flood(from: &Connection, to: &Connection, count: u64) {
    let (before, datagram) = (to.stats().frame_rx.datagram, largest(from));
    for _ in 0..count {
        from.send_datagram_wait(datagram.clone().into()).await.unwrap();
    }
    until("all have arrived", || to.stats().frame_rx.datagram == before + count).await;
}

/// Does `work` while `peer` sends 60 bytes after each `pause`.
async fn beside_chatter(peer: &Connection, pause: Duration, work: impl Future<Output = ()>) {
    let chatter = async {
        loop {
            peer.send_datagram(vec![0; 60].into()).unwrap();
            sleep(pause).await;
        }
    };
    tokio::select! {
        () = work => {}
        () = chatter => {}
    }
}

#[tokio::test]
async fn a_server_echoes_each_one() {
    // After a long pause the stack puts its ACK in the last bytes of the echo.
    for pause in [Duration::ZERO, 2 * RTT] {
        let mut sizes = Vec::new();
        for config in both() {
            let link = Link::new(config).await;
            for _ in 0..80 {
                let datagram = largest(&link.up);
                pass(&link.up, &link.down, datagram.clone()).await;
                sizes.extend([datagram.len(), largest(&link.down).len()]);
                pass(&link.down, &link.up, datagram).await;
                sleep(pause).await;
            }
            link.stamps_come_back(0).await;
        }
        sizes.dedup();
        assert_eq!(sizes.len(), 1, "{sizes:?}");
    }
}

#[tokio::test]
async fn none_waits_while_a_stamp_does() {
    for config in both() {
        let link = Link::new(config).await;
        for sent in 1..=10 {
            pass(&link.up, &link.down, vec![0; 60]).await;
            link.down.send_datagram(largest(&link.down).into()).unwrap();
            // The driver gets its turn, and no timer is waited for.
            for _ in 0..3 {
                tokio::task::yield_now().await;
            }
            assert_eq!(link.down.stats().frame_tx.datagram, sent);
            sleep(3 * RTT).await;
        }
    }
}

#[tokio::test]
async fn three_thousand_one_way_while_the_peer_chatters() {
    for config in both() {
        let link = Link::new(config).await;
        beside_chatter(&link.up, RTT, flood(&link.down, &link.up, 3000)).await;
        link.stamps_come_back(0).await;
    }
}

#[tokio::test]
async fn three_thousand_to_a_silent_client_while_path_data_waits() {
    let roles = Roles::CONSUME | Roles::CACHE | Roles::CONSIDER | Roles::SHARE;
    for config in [None, Some(Config::default().congestion_data(roles).clone())] {
        let link = Link::with(config, true, true).await;
        flood(&link.down, &link.up, 3000).await;
        link.stamps_come_back(0).await;
    }
}

#[tokio::test]
async fn a_falling_mtu_takes_only_those_that_no_longer_fit() {
    for config in both() {
        let link = Link::new(config).await;
        link.relay.as_ref().unwrap().path().mtu = 1250;
        let large = largest(&link.down);
        for index in 0..600 {
            let datagram = if index < 28 && index % 4 == 1 { large.clone() } else { vec![1; 1155] };
            link.down.send_datagram(datagram.into()).unwrap();
        }
        let arrival = until("593 have arrived", || link.up.stats().frame_rx.datagram == 593);
        beside_chatter(&link.up, RTT / 20, arrival).await;
        assert!(black_holes(&link.down) > 0);
        link.stamps_come_back(7).await;
    }
}

#[tokio::test]
async fn they_keep_their_place_ahead_of_a_stream() {
    for config in both() {
        let link = Link::new(config).await;
        let mut stream = link.down.open_uni().await.unwrap();
        stream.write_all(&[0; 100]).await.unwrap();
        sleep(RTT).await;
        let (before, datagram) = (link.down.stats().frame_tx, largest(&link.down));
        (0..700).for_each(|_| link.down.send_datagram(datagram.clone().into()).unwrap());
        stream.write_all(&vec![0; 1_000_000]).await.unwrap();

        let mut during = before;
        let sending = until("all are sent", || {
            let now = link.down.stats().frame_tx;
            during = if now.datagram < 700 { now } else { during };
            now.datagram == 700
        });
        beside_chatter(&link.up, RTT / 2, sending).await;
        // A packet with an ACK has no room for a datagram on the plain stack either, and noq lets
        // a few more pass. A reserve that stood would let all 700.
        let (overtaking, acks) = (during.stream - before.stream, during.acks - before.acks);
        assert!(overtaking <= 2 * acks + 35, "{overtaking} stream frames beside {acks} ACKs");
        link.stamps_come_back(0).await;
    }
}

#[tokio::test]
async fn streams_and_datagrams_in_both_directions() {
    let stream = async |from: &Connection, to: &Connection| {
        let data: Vec<_> = (0..2_000_000_u32).map(|index| (index % 251) as u8).collect();
        let send = async {
            let mut stream = from.open_uni().await.unwrap();
            stream.write_all(&data).await.unwrap();
        };
        let receive = async { to.accept_uni().await.unwrap().read_to_end(data.len()).await };
        assert!(tokio::join!(send, receive).1.unwrap() == data);
    };
    for config in both() {
        let link = Link::new(config).await;
        let Link { up, down, .. } = &link;
        tokio::join!(
            flood(up, down, 1500),
            flood(down, up, 1500),
            stream(up, down),
            stream(down, up)
        );
        // More stamps may be waiting than the last ACK held. They go with the next ones.
        let (up, down) = (up.clone(), down.clone());
        beside_chatter(&up, RTT, beside_chatter(&down, RTT, link.stamps_come_back(0))).await;
    }
}

#[tokio::test]
async fn a_plain_rebind_keeps_datagrams_and_stamps() {
    for config in both() {
        let is_bound = config.is_some();
        let link = Link::with(config, false, false).await;
        for _ in 0..3 {
            link.client.rebind(Rig::bind(&link.rig.server, (Ipv4Addr::LOCALHOST, 0))).unwrap();
            for _ in 0..300 {
                pass(&link.up, &link.down, largest(&link.up)).await;
                pass(&link.down, &link.up, largest(&link.down)).await;
            }
        }
        assert_eq!(link.up.stamp_obstacle().is_none(), is_bound);
        link.stamps_come_back(0).await;
    }
}

#[tokio::test]
async fn a_format_that_grows_every_ack_takes_a_small_constant() {
    let plain = largest(&Link::new(None).await.up).len();
    for (format, constant) in [(AckFormat::InPlace, 1), (AckFormat::OneWayDelay, 8)] {
        let link = Link::new(Some(Config::default().ack_format(format).clone())).await;
        for _ in 0..10 {
            pass(&link.up, &link.down, vec![0; plain - constant]).await;
            assert_eq!(largest(&link.down).len(), plain - constant);
            pass(&link.down, &link.up, vec![0; plain - constant]).await;
        }
        beside_chatter(&link.up, RTT, flood(&link.down, &link.up, 1000)).await;
        if format == AckFormat::InPlace {
            // A busy receiver's last ACKs cover more packets than they can hold stamps for.
            beside_chatter(&link.down.clone(), RTT, link.stamps_come_back(0)).await;
        }
    }
}

#[tokio::test]
async fn feeds_end_when_the_connection_closes_at_either_end() {
    let mut link = Link::new(Some(Config::default())).await;
    let mut trace = link.down.trace(1).unwrap();
    link.up.close(0_u8.into(), b"");
    let ended = async {
        for (feed, connection) in &mut link.feeds {
            while feed.next().await.is_some() {}
            assert!(connection.feed(1).unwrap().next().await.is_none());
        }
        while trace.next().await.is_some() {}
    };
    timeout(PATIENCE, ended).await.unwrap();
}
