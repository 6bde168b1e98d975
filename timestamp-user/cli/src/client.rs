//! The QUIC client of the commands.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use quicstamp_quic::quinn::{Binding, SelfPaced};
use quicstamp_quic::{Config, Reserve};
use quinn::{ClientConfig, Connecting, Endpoint, EndpointConfig, TransportConfig};

/// A server that is silent for this long is gone.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

/// Sets what differs between clients.
pub(crate) type Tuning<'a> = &'a dyn Fn(&Binding, &mut TransportConfig);

/// Sends each datagram at the moment when it is told to.
pub(crate) fn self_paced(_: &Binding, transport: &mut TransportConfig) {
    transport.congestion_controller_factory(Arc::new(SelfPaced::default()));
    transport.enable_segmentation_offload(false).mtu_discovery_config(None);
}

pub(crate) fn connect(
    config: &mut Config,
    tls: rustls::ClientConfig,
    socket: UdpSocket,
    (server, name): (SocketAddr, &str),
    tune: Tuning<'_>,
) -> Result<(Endpoint, Connecting)> {
    // The server sends next to nothing, so the datagrams can have the room.
    let binding = Binding::new(config.reserve(Reserve::up_to(24)?));
    let mut transport = TransportConfig::default();
    tune(&binding, &mut transport);
    transport.max_idle_timeout(Some(PATIENCE.try_into()?)).keep_alive_interval(Some(PATIENCE / 2));

    let mut client = ClientConfig::new(binding.client_crypto(tls)?);
    client.transport_config(transport.into());
    let endpoint = binding.endpoint(EndpointConfig::default(), None, socket)?;
    let connecting = endpoint.connect_with(client, server, name)?;
    Ok((endpoint, connecting))
}

/// Tells the server that the client has finished, if that can be done quickly.
pub(crate) async fn close(endpoint: &Endpoint) {
    endpoint.close(0_u8.into(), b"done");
    let _ = tokio::time::timeout(Duration::from_millis(200), endpoint.wait_idle()).await;
}
