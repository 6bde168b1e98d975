//! Uploads through one emulated bottleneck, on endpoints without instruments.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bytes::Bytes;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, LowLatencyConfig};
use quicstamp_testbed::{LivePath, Path, Relay, Usage};
use quinn::congestion::{BbrConfig, ControllerFactory, CubicConfig};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::{
    ClientConfig, Connection, Endpoint, EndpointConfig, SendStream, ServerConfig, TokioRuntime,
    TransportConfig,
};
use rustix::net::sockopt;

use super::{client_tls, server_tls};
use crate::Rig;

static ZEROS: [u8; 1 << 16] = [0; _];

/// No flow sends more.
const ENDLESS: usize = 2_000_000_000;

/// A flow's congestion controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Stamps,
    /// The same one, on an endpoint that is no binding's.
    AckTimes,
    Cubic,
    Bbr,
}

impl Control {
    fn factory(self) -> Arc<dyn ControllerFactory + Send + Sync> {
        match self {
            Self::Stamps | Self::AckTimes => Arc::new(LowLatencyConfig::default()),
            Self::Cubic => Arc::new(CubicConfig::default()),
            Self::Bbr => Arc::new(BbrConfig::default()),
        }
    }
}

/// When the last datagram came that began with each number.
type Frames = Arc<Mutex<BTreeMap<u32, Instant>>>;

/// A path on loopback, and a server behind it that has no daemon and discards what it gets.
pub struct Uplink {
    pub frames: Frames,
    path: Arc<Mutex<LivePath>>,
    server: Endpoint,
    rig: Rig,
}

pub struct Flow {
    pub connection: Connection,
    pub endpoint: Endpoint,
    _relay: Relay,
}

impl Uplink {
    /// Needs a runtime.
    pub fn new(path: Path) -> Self {
        Self::with_server(path, Control::Cubic)
    }

    /// The server sends its downloads with `control`.
    pub fn with_server(path: Path, control: Control) -> Self {
        let rig = Rig::without_daemon();
        let binding = Binding::new(Config::default().listener(&rig.options()));
        let mut transport = TransportConfig::default();
        transport.stream_receive_window(16_000_000_u32.into());
        transport.congestion_controller_factory(control.factory());
        let mut config = ServerConfig::with_crypto(binding.server_crypto(server_tls()).unwrap());
        config.transport_config(transport.into());
        let server =
            binding.endpoint(EndpointConfig::default(), Some(config), socket(&rig)).unwrap();
        let frames = Frames::default();
        tokio::spawn(discard(server.clone(), frames.clone()));
        Self { frames, path: LivePath::new(path), server, rig }
    }

    pub fn path(&self) -> MutexGuard<'_, LivePath> {
        self.path.lock().unwrap()
    }

    pub fn socket(&self) -> UdpSocket {
        socket(&self.rig)
    }

    pub async fn connect(&self, control: Control) -> Flow {
        let server = self.server.local_addr().unwrap();
        let relay = Relay::on(self.path.clone(), self.socket(), self.socket(), server).unwrap();
        let binding = Binding::new(Config::default().listener(&self.rig.options()));
        let mut transport = TransportConfig::default();
        transport.congestion_controller_factory(control.factory());
        let (settings, socket) = (EndpointConfig::default(), self.socket());
        let (mut config, endpoint) = match control {
            Control::AckTimes => (
                ClientConfig::new(Arc::new(QuicClientConfig::try_from(client_tls()).unwrap())),
                Endpoint::new(settings, None, socket, Arc::new(TokioRuntime)).unwrap(),
            ),
            _ => (
                ClientConfig::new(binding.client_crypto(client_tls()).unwrap()),
                binding.endpoint(settings, None, socket).unwrap(),
            ),
        };
        config.transport_config(transport.into());
        let connecting = endpoint.connect_with(config, relay.address, "localhost").unwrap();
        Flow { connection: connecting.await.unwrap(), endpoint, _relay: relay }
    }

    /// Waits until `end`, and returns what the link has counted since `start`. Both are seconds.
    pub async fn measure(&self, start: f64, end: f64) -> Usage {
        let [start, end] = [start, end].map(Duration::from_secs_f64);
        let deadline = self.path().start + end;
        tokio::time::sleep_until(deadline.into()).await;
        self.path().up.link.usage(start..end)
    }

    /// Connects a flow that sends until it is dropped, or has sent 2 GB.
    pub async fn saturate(&self, control: Control) -> Flow {
        let flow = self.connect(control).await;
        tokio::spawn(upload(flow.connection.clone(), ENDLESS));
        flow
    }

    /// Connects one that has the server send likewise.
    pub async fn download(&self) -> Flow {
        let flow = self.connect(Control::Cubic).await;
        flow.start_download().await;
        flow
    }
}

impl Flow {
    /// Has the server send until the flow is dropped, or it has sent 2 GB.
    pub async fn start_download(&self) {
        let (_, mut answer) = self.connection.open_bi().await.unwrap();
        tokio::spawn(async move {
            while let Ok(Some(_)) = answer.read_chunk(usize::MAX, true).await {}
        });
    }

    /// Returns when all is acknowledged.
    pub async fn upload(&self, len: usize) {
        upload(self.connection.clone(), len).await.unwrap();
    }
}

impl Drop for Flow {
    fn drop(&mut self) {
        self.connection.close(0_u8.into(), b"");
    }
}

fn socket(rig: &Rig) -> UdpSocket {
    let socket = Rig::bind(&rig.server, (Ipv4Addr::LOCALHOST, 0));
    sockopt::set_socket_recv_buffer_size_force(&socket, 8 << 20).unwrap();
    socket
}

async fn upload(connection: Connection, len: usize) -> anyhow::Result<()> {
    fill(connection.open_uni().await?, len).await
}

async fn fill(mut stream: SendStream, len: usize) -> anyhow::Result<()> {
    for start in (0..len).step_by(ZEROS.len()) {
        stream.write_chunk(Bytes::from_static(&ZEROS[..ZEROS.len().min(len - start)])).await?;
    }
    stream.finish()?;
    stream.stopped().await?;
    Ok(())
}

async fn discard(server: Endpoint, frames: Frames) {
    while let Some(incoming) = server.accept().await {
        let frames = frames.clone();
        tokio::spawn(async move {
            let connection = incoming.await.ok()?;
            loop {
                tokio::select! {
                    stream = connection.accept_uni() => {
                        let mut stream = stream.ok()?;
                        tokio::spawn(async move {
                            while let Ok(Some(_)) = stream.read_chunk(usize::MAX, true).await {}
                        });
                    }
                    streams = connection.accept_bi() => drop(tokio::spawn(fill(streams.ok()?.0, ENDLESS))),
                    datagram = connection.read_datagram() => {
                        let Ok(datagram) = datagram else { return Some(()) };
                        let number = datagram.first_chunk().copied().map(u32::from_be_bytes);
                        frames.lock().unwrap().extend(number.map(|number| (number, Instant::now())));
                    }
                }
            }
        });
    }
}
