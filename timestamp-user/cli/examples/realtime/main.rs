//! A real-time sender: QUIC datagrams at the rate that the low-latency controller finds.
//!
//! `cargo run --release -p quicstamp --example realtime -- ADDR FINGERPRINT [SECONDS]`, with the
//! address and the fingerprint that `quicstamp serve` prints.

mod sender;

use std::io::{Write, stdout};
use std::net::{ToSocketAddrs, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use quicstamp_quic::Timestamps;
use quicstamp_quic::quinn::Binding;
use quinn::{ClientConfig, EndpointConfig, TransportConfig};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let [address, fingerprint, rest @ ..] = &args[..] else {
        bail!(
            "give the address and the fingerprint of a `quicstamp serve`, and optionally the seconds"
        );
    };
    let address = address.to_socket_addrs()?.next().context("the host has no address")?;
    let duration = Duration::from_secs(rest.first().map_or(Ok(20), |seconds| seconds.parse())?);

    let binding = Binding::default();
    let mut config =
        ClientConfig::new(binding.client_crypto(quicstamp::testbed::tls_for(fingerprint)?)?);
    let mut transport = TransportConfig::default();
    transport.congestion_controller_factory(binding.low_latency());
    config.transport_config(transport.into());
    let socket = UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
    let endpoint = binding.endpoint(EndpointConfig::default(), None, socket)?;
    let connection = endpoint.connect_with(config, address, "localhost")?.await?;
    let target = || connection.target_rate().unwrap_or_default();
    let report = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            writeln!(stdout(), "{} at an RTT of {:.1?}", target(), connection.rtt())?;
        }
    };
    tokio::select! {
        result = sender::send(&connection, duration, target) => result,
        failure = report => failure,
    }
}
