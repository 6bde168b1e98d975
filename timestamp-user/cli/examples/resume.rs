//! Downloads 4 MB twice over an emulated satellite path, and prints both times.
//!
//! `cargo run -p quicstamp --example resume`. It needs neither root nor the daemon.

use std::io::{Write, stdout};
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use quicstamp::testbed::{self, Relay};
use quicstamp_quic::path_data::Roles;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Rate};
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TransportConfig};

const SIZE: usize = 4_000_000;

#[tokio::main]
async fn main() -> Result<()> {
    let (server_tls, client_tls) = testbed::tls()?;
    let socket = || UdpSocket::bind("127.0.0.1:0");

    // The server measures the path, and resumes from what a client recalls.
    let binding = Binding::new(Config::default().congestion_data(Roles::CONSIDER));
    let mut transport = TransportConfig::default();
    transport.congestion_controller_factory(binding.careful_resume());
    let mut config = ServerConfig::with_crypto(binding.server_crypto(server_tls)?);
    config.transport_config(transport.into());
    let server = binding.endpoint(EndpointConfig::default(), Some(config), socket()?)?;
    let (rate, rtt) = (Rate::from_bps(50_000_000), Duration::from_millis(300));
    let path = Relay::start(socket()?, socket()?, server.local_addr()?, rate, rtt)?;
    tokio::spawn(serve(server));

    // The client keeps the measurements. `Cache::open` would keep them in a file.
    let binding =
        Binding::new(Config::default().congestion_data(Roles::CACHE).cache(Default::default()));
    let mut transport = TransportConfig::default();
    transport.stream_receive_window(SIZE.try_into()?);
    let mut config = ClientConfig::new(binding.client_crypto(client_tls)?);
    config.transport_config(transport.into());
    let client = binding.endpoint(EndpointConfig::default(), None, socket()?)?;

    for attempt in ["cold", "resumed"] {
        let start = Instant::now();
        let connection = client.connect_with(config.clone(), path.address, "localhost")?.await?;
        connection.accept_uni().await?.read_to_end(SIZE).await?;
        writeln!(stdout(), "{attempt:8} {:.2?}", start.elapsed())?;
    }
    Ok(())
}

async fn serve(server: Endpoint) -> Result<()> {
    loop {
        let connection = server.accept().await.context("the endpoint has closed")?.await?;
        connection.open_uni().await?.write_all(&vec![0; SIZE]).await?;
        tokio::spawn(async move { connection.closed().await });
    }
}
