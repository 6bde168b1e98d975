//! Real QUIC connections, with a record of what truly happened to each packet.
//!
//! The [`Tap`] sees which fingerprint each packet number got, and the [`Witness`] which stamp each
//! fingerprint got. Together they say exactly what the sender must decode, with no tolerance for
//! timing.

mod audit;
mod bare;
mod cipher;
mod crowd;
pub mod noq;
mod route;
mod tap;
mod uplink;
mod wire;

use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, sockopt};
use quicstamp_client::{Listener, Options};
use quicstamp_quic::estimate::DelayEstimator;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{AckFormat, Config, Feed, Sample, Timestamps};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, Connecting, Connection, Endpoint, EndpointConfig, ServerConfig, TokioRuntime,
    TransportConfig,
};
use rustls::crypto::CryptoProvider;
use tokio::runtime::Handle;

pub use self::audit::{Audit, Report, Seen, Witness};
pub use self::bare::{bare_endpoint, client_daemon};
pub use self::cipher::Cipher;
pub use self::crowd::{Crowd, Tally};
pub use self::route::Route;
pub use self::tap::{Level, Quirk, Sent, Tap};
pub use self::uplink::{Control, Flow, Uplink};
pub use self::wire::{Fate, Wire};
use crate::udp::PORT;
use crate::{Host, PATIENCE, Rig, percentile, until};

pub const ALPN: &[u8] = b"quicstamp";

static IDENTITY: LazyLock<rcgen::CertifiedKey<rcgen::KeyPair>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());

#[expect(deprecated, reason = "tests need no post-quantum key exchange")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn server_tls() -> rustls::ServerConfig {
    let key = IDENTITY.signing_key.serialize_der().try_into().unwrap();
    let builder = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions();
    let builder = builder.unwrap().with_no_client_auth();
    let mut tls = builder.with_single_cert(vec![IDENTITY.cert.der().clone()], key).unwrap();
    (tls.alpn_protocols, tls.max_early_data_size) = (vec![ALPN.into(), b"h3".into()], u32::MAX);
    tls
}

pub fn client_tls() -> rustls::ClientConfig {
    client_tls_on(provider())
}

fn client_tls_on(provider: Arc<CryptoProvider>) -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(IDENTITY.cert.der().clone()).unwrap();
    let builder =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let mut tls = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
    (tls.alpn_protocols, tls.enable_early_data) = (vec![ALPN.into()], true);
    tls
}

/// How one end is built.
pub struct Setup {
    /// `None` is stock quinn.
    pub binding: Option<Config>,
    pub listener: Options,
    pub endpoint: EndpointConfig,
    pub transport: TransportConfig,
    pub address: SocketAddr,
    pub careful_resume: bool,
    pub low_latency: bool,
    /// Whether the endpoint has the binding's runtime.
    pub turns: bool,
    pub server_tls: Arc<rustls::ServerConfig>,
    pub client_tls: rustls::ClientConfig,
}

impl Setup {
    pub fn server(rig: &Rig) -> Self {
        let mut transport = TransportConfig::default();
        // However a busy machine batches the packets in flight, one ACK can hold their stamps.
        transport.receive_window(150_000_u32.into());
        Self {
            binding: Some(Config::default()),
            listener: rig.options(),
            endpoint: EndpointConfig::default(),
            transport,
            address: (Ipv6Addr::UNSPECIFIED, PORT).into(),
            careful_resume: false,
            low_latency: false,
            turns: true,
            server_tls: Arc::new(server_tls()),
            client_tls: client_tls(),
        }
    }

    pub fn client(rig: &Rig) -> Self {
        let listener = rig.options().daemon(rig.path("client.sock")).clone();
        Self { listener, address: (Ipv6Addr::UNSPECIFIED, 0).into(), ..Self::server(rig) }
    }

    pub fn stock(self) -> Self {
        Self { binding: None, ..self }
    }

    pub fn without_turns(self) -> Self {
        Self { turns: false, ..self }
    }

    pub fn format(self, format: AckFormat) -> Self {
        self.config(|config| config.ack_format(format))
    }

    /// With Careful Resume, and windows for a long path.
    pub fn resuming(self) -> Self {
        let window = 8_000_000_u32.into();
        Self { careful_resume: true, ..self }
            .transport(|transport| transport.receive_window(window).stream_receive_window(window))
    }

    /// For a client.
    pub fn cipher(self, cipher: Cipher) -> Self {
        Self { client_tls: client_tls_on(cipher.provider()), ..self }
    }

    pub fn config(mut self, change: impl FnOnce(&mut Config) -> &mut Config) -> Self {
        change(self.binding.as_mut().unwrap());
        self
    }

    pub fn transport(
        mut self,
        change: impl FnOnce(&mut TransportConfig) -> &mut TransportConfig,
    ) -> Self {
        change(&mut self.transport);
        self
    }

    /// Must be called within a runtime.
    pub fn build(mut self, host: &Host) -> End {
        let socket = Rig::bind(host, self.address);
        let witness = Arc::new(Witness::new(Listener::register(&socket, &self.listener).unwrap()));
        let binding = self.binding.map(|mut config| Binding::new(config.source(witness.clone())));
        let (server, client): (
            Arc<dyn quinn::crypto::ServerConfig>,
            Arc<dyn quinn::crypto::ClientConfig>,
        ) = match &binding {
            Some(binding) => (
                binding.server_crypto(self.server_tls).unwrap(),
                binding.client_crypto(self.client_tls).unwrap(),
            ),
            None => (
                Arc::new(QuicServerConfig::try_from(self.server_tls).unwrap()),
                Arc::new(QuicClientConfig::try_from(self.client_tls).unwrap()),
            ),
        };

        if let Some(binding) = binding.as_ref().filter(|_| self.careful_resume) {
            self.transport.congestion_controller_factory(binding.careful_resume());
        }
        if let Some(binding) = binding.as_ref().filter(|_| self.low_latency) {
            self.transport.congestion_controller_factory(binding.low_latency());
        }
        let (tap, transport) = (Tap::default(), Arc::new(self.transport));
        let mut server = ServerConfig::with_crypto(tap.server(server));
        server.transport_config(transport.clone());
        let mut client = ClientConfig::new(tap.client(client));
        client.transport_config(transport);

        let runtime = binding
            .as_ref()
            .filter(|_| self.turns)
            .map_or(Arc::new(TokioRuntime) as _, Binding::runtime);
        let first_socket = socket.try_clone().unwrap();
        let wire = Arc::new(Wire::new(wrap(binding.as_ref(), socket)));
        let endpoint =
            Endpoint::new_with_abstract_socket(self.endpoint, Some(server), wire.clone(), runtime);
        let mut endpoint = endpoint.unwrap();
        endpoint.set_default_client_config(client);
        End { endpoint, tap, witness, wire, binding, first_socket, runtime: Handle::current() }
    }
}

fn wrap(binding: Option<&Binding>, socket: UdpSocket) -> Arc<dyn quinn::AsyncUdpSocket> {
    match binding {
        Some(binding) => binding.socket(socket).unwrap(),
        None => quinn::Runtime::wrap_udp_socket(&TokioRuntime, socket).unwrap(),
    }
}

/// An endpoint with its instruments.
pub struct End {
    pub endpoint: Endpoint,
    pub tap: Tap,
    pub witness: Arc<Witness>,
    pub wire: Arc<Wire>,
    pub binding: Option<Binding>,
    first_socket: UdpSocket,
    runtime: Handle,
}

impl End {
    pub fn dial(&self, server: impl Into<SocketAddr>) -> Connecting {
        self.endpoint.connect(server.into(), "localhost").unwrap()
    }

    /// The connection runs on the runtime in which this end was built.
    pub async fn accept(&self) -> Result<Connection, quinn::ConnectionError> {
        let incoming = self.endpoint.accept().await.unwrap();
        let connecting = {
            let _inside = self.runtime.enter();
            incoming.accept()?
        };
        connecting.await
    }

    /// Whether the kernel has `UDP_GRO` on for the first socket.
    pub fn has_gro(&self) -> bool {
        getsockopt(&self.first_socket, sockopt::UdpGroSegment).unwrap()
    }

    /// Moves to another port.
    pub fn migrate(&self, host: &Host) {
        let socket = Rig::bind(host, (Ipv6Addr::UNSPECIFIED, 0));
        self.endpoint.rebind_abstract(wrap(self.binding.as_ref(), socket)).unwrap();
    }
}

/// Both ends of one connection.
pub struct Pair {
    pub client: End,
    pub server: End,
    /// The client's handle.
    pub up: Connection,
    /// The server's handle.
    pub down: Connection,
}

impl Pair {
    pub async fn new(rig: &Rig) -> Self {
        Self::with(rig, Setup::client(rig), Setup::server(rig)).await
    }

    pub async fn with(rig: &Rig, client: Setup, server: Setup) -> Self {
        Self::connect(client.build(&rig.client), server.build(&rig.server), (rig.server.v4, PORT))
            .await
    }

    pub async fn connect(client: End, server: End, address: impl Into<SocketAddr>) -> Self {
        let (up, down) = tokio::join!(client.dial(address), server.accept());
        Self { client, server, up: up.unwrap(), down: down.unwrap() }
    }

    /// Starts to audit what the client sends.
    pub fn audit_upload(&self) -> Audit {
        Audit::start(&self.up, &self.client, &self.server)
    }

    pub fn audit_download(&self) -> Audit {
        Audit::start(&self.down, &self.server, &self.client)
    }

    pub async fn upload(&self, len: usize) {
        transfer(&self.up, &self.down, len).await;
    }

    pub async fn download(&self, len: usize) {
        transfer(&self.down, &self.up, len).await;
    }

    /// The kernel turns its timestamps on a moment after the first socket has asked for them.
    pub async fn await_stamps(&self) {
        let (mut feed, start) = (self.up.feed(1).unwrap(), Instant::now());
        while feed.try_next().is_none() {
            assert!(start.elapsed() < PATIENCE, "no stamp comes back");
            self.upload(10).await;
        }
    }

    /// Closes both ends, and waits until the `server`'s port is free.
    pub async fn shut_down(self, server: &Host) {
        let address = self.server.endpoint.local_addr().unwrap();
        drop(self);
        until("the port is free", || {
            server.namespace.enter(|| Ok(UdpSocket::bind(address)?)).is_ok()
        })
        .await;
    }

    /// Uploads `len` bytes. Every packet that arrives must bring its exact stamp back.
    pub async fn audited_upload(&self, len: usize) -> Report {
        let audit = self.audit_upload();
        self.upload(len).await;
        audit.complete().await
    }
}

/// All that a feed holds.
pub fn drain<T>(feed: &mut Feed<T>) -> Vec<T> {
    std::iter::from_fn(|| feed.try_next()).collect()
}

/// The medians of what one path's samples tell.
#[derive(Clone, Copy, Debug)]
pub struct Medians {
    pub one_way: Duration,
    pub queueing: Duration,
    pub rtt: Duration,
}

impl Medians {
    pub fn of(samples: &[Sample], estimator: &mut DelayEstimator) -> Self {
        let delays: Vec<_> = samples.iter().map(|sample| estimator.update(sample)).collect();
        Self {
            one_way: percentile(delays.iter().map(|delay| delay.one_way), 50),
            queueing: percentile(delays.iter().map(|delay| delay.queueing), 50),
            rtt: percentile(samples.iter().map(Sample::rtt), 50),
        }
    }
}

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(251 * 256));

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

/// Sends `len` bytes on a stream, and checks each as it arrives.
pub async fn transfer(from: &Connection, to: &Connection, len: usize) {
    tokio::join!(send_stream(from, len), receive_stream(to, len));
}

pub async fn send_stream(connection: &Connection, len: usize) {
    let mut stream = connection.open_uni().await.unwrap();
    for start in (0..len).step_by(PATTERN.len()) {
        stream.write_chunk(PATTERN[..PATTERN.len().min(len - start)].into()).await.unwrap();
    }
    stream.finish().unwrap();
    stream.stopped().await.unwrap();
}

pub async fn receive_stream(connection: &Connection, len: usize) {
    let mut stream = connection.accept_uni().await.unwrap();
    let mut received = 0;
    while let Some(chunk) = stream.read_chunk(PATTERN.len() - 251, true).await.unwrap() {
        assert!(
            chunk.bytes == PATTERN[received % 251..][..chunk.bytes.len()],
            "the data has changed"
        );
        received += chunk.bytes.len();
    }
    assert_eq!(received, len);
}
