//! An application wraps the binding's socket or runtime, and passes on only what it must.

use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Obstacle, Timestamps};
use quicstamp_tests::quic::{client_tls, server_tls, transfer};
use quicstamp_tests::{Rig, until};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{
    AsyncTimer, AsyncUdpSocket, ClientConfig, Connection, Endpoint, Runtime, ServerConfig,
    UdpPoller,
};

#[derive(Debug)]
struct Wrapper<T: ?Sized>(Arc<T>);

impl AsyncUdpSocket for Wrapper<dyn AsyncUdpSocket> {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.0.try_send(transmit)
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(context, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments()
    }
}

impl Runtime for Wrapper<dyn Runtime> {
    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        self.0.new_timer(deadline)
    }

    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        self.0.spawn(task);
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        self.0.wrap_udp_socket(socket)
    }
}

/// The client's end and the server's. The server's socket is wrapped.
async fn connect(rig: &Rig, wraps_runtime: bool) -> (Connection, Connection) {
    let [near, far] = [(); 2].map(|()| Binding::new(Config::default().listener(&rig.options())));
    let socket = || Rig::bind(&rig.server, (Ipv4Addr::LOCALHOST, 0));
    let runtime = if wraps_runtime { Arc::new(Wrapper(far.runtime())) } else { far.runtime() };
    let config = Some(ServerConfig::with_crypto(far.server_crypto(server_tls()).unwrap()));
    let wrapped = Arc::new(Wrapper(far.socket(socket()).unwrap()));
    let server =
        Endpoint::new_with_abstract_socket(Default::default(), config, wrapped, runtime).unwrap();
    let client = near.endpoint(Default::default(), None, socket()).unwrap();
    let config = ClientConfig::new(near.client_crypto(client_tls()).unwrap());
    let dial = client.connect_with(config, server.local_addr().unwrap(), "localhost").unwrap();
    let (up, down) = tokio::join!(dial, async { server.accept().await.unwrap().await });
    (up.unwrap(), down.unwrap())
}

#[tokio::test]
async fn a_wrapped_socket_gives_stamps() {
    let rig = Rig::without_daemon();
    let (up, down) = connect(&rig, false).await;
    transfer(&up, &down, 300_000).await;
    until("200 stamps are back", || up.timestamp_stats().unwrap().timestamps_received > 200).await;
    assert_eq!(down.stamp_obstacle(), None);
}

#[tokio::test]
async fn a_wrapped_runtime_that_keeps_its_own_clock_is_named() {
    let rig = Rig::without_daemon();
    let (up, down) = connect(&rig, true).await;
    transfer(&up, &down, 300_000).await;
    assert_eq!(down.stamp_obstacle(), Some(Obstacle::CallOrder));
}
