//! Uploads through one emulated bottleneck, on endpoints without instruments.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use quicstamp_quic::Config;
use quicstamp_quic::quinn::Binding;
use quicstamp_testbed::{Path, Relay, Usage};
use quinn::congestion::ControllerFactory;
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, ServerConfig, TransportConfig};
use rustix::net::sockopt;

use super::{client_tls, server_tls};
use crate::Rig;

static ZEROS: [u8; 1 << 16] = [0; _];

/// Makes a flow's congestion controller.
pub type Control = fn(&Binding) -> Arc<dyn ControllerFactory + Send + Sync>;

/// A path on loopback, and a server behind it that has no daemon and discards what it gets.
pub struct Uplink {
    path: Arc<Mutex<Path>>,
    server: Endpoint,
    rig: Rig,
}

pub struct Flow {
    pub connection: Connection,
    pub endpoint: Endpoint,
    _relay: Relay,
}

impl Uplink {
    /// Needs a runtime. The path's time begins anew.
    pub fn new(mut path: Path) -> Self {
        let rig = Rig::without_daemon();
        let binding = Binding::new(Config::default().listener(&rig.options()));
        let mut transport = TransportConfig::default();
        transport.stream_receive_window(16_000_000_u32.into());
        let mut config = ServerConfig::with_crypto(binding.server_crypto(server_tls()).unwrap());
        config.transport_config(transport.into());
        let server =
            binding.endpoint(EndpointConfig::default(), Some(config), socket(&rig)).unwrap();
        tokio::spawn(discard(server.clone()));
        path.start = std::time::Instant::now();
        Self { path: Arc::new(path.into()), server, rig }
    }

    pub fn path(&self) -> MutexGuard<'_, Path> {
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
        transport.congestion_controller_factory(control(&binding));
        let mut config = ClientConfig::new(binding.client_crypto(client_tls()).unwrap());
        config.transport_config(transport.into());
        let endpoint = binding.endpoint(EndpointConfig::default(), None, self.socket()).unwrap();
        let connecting = endpoint.connect_with(config, relay.address, "localhost").unwrap();
        Flow { connection: connecting.await.unwrap(), endpoint, _relay: relay }
    }

    /// Waits until `end`, and returns what the link has counted since `start`. Both are seconds.
    pub async fn measure(&self, start: f64, end: f64) -> Usage {
        let [start, end] = [start, end].map(Duration::from_secs_f64);
        let deadline = self.path().start + end;
        tokio::time::sleep_until(deadline.into()).await;
        self.path().up.usage(start..end)
    }

    /// Connects a flow that sends until it is dropped, or has sent 2 GB.
    pub async fn saturate(&self, control: Control) -> Flow {
        let flow = self.connect(control).await;
        tokio::spawn(upload(flow.connection.clone(), 2_000_000_000));
        flow
    }
}

impl Flow {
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
    let mut stream = connection.open_uni().await?;
    for start in (0..len).step_by(ZEROS.len()) {
        stream.write_chunk(Bytes::from_static(&ZEROS[..ZEROS.len().min(len - start)])).await?;
    }
    stream.finish()?;
    stream.stopped().await?;
    Ok(())
}

async fn discard(server: Endpoint) {
    while let Some(incoming) = server.accept().await {
        tokio::spawn(async move {
            let connection = incoming.await.ok()?;
            loop {
                tokio::select! {
                    stream = connection.accept_uni() => {
                        let mut stream = stream.ok()?;
                        while stream.read_chunk(usize::MAX, true).await.ok()?.is_some() {}
                    }
                    datagram = connection.read_datagram() => if datagram.is_err() { return Some(()) },
                }
            }
        });
    }
}
