//! The QUIC client of the commands.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Reserve};
use quinn::{ClientConfig, Connecting, Endpoint, EndpointConfig, TransportConfig};

use crate::tuning::Tuning;

/// A server that is silent for this long is gone.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

/// A transfer waits longer, to show a gap. quinn doubles its wait with each try, so it takes this
/// long to get over one of half the length.
const TRANSFER_PATIENCE: Duration = Duration::from_secs(30);

/// So much may be on its way in either direction, so that the controller is the limit.
pub(crate) const WINDOW: u32 = 64 << 20;

/// What a connection is for.
#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    pub(crate) tuning: Tuning,
    /// Whether the server is to send too, and in the same way.
    pub(crate) is_reverse: bool,
}

pub(crate) fn connect(
    config: &mut Config,
    tls: rustls::ClientConfig,
    socket: UdpSocket,
    (server, name): (SocketAddr, &str),
    Purpose { tuning, is_reverse }: Purpose,
) -> Result<(Binding, Endpoint, Connecting)> {
    let mut endpoint = EndpointConfig::default();
    if !is_reverse {
        // The server sends next to nothing, so the datagrams can have the room.
        config.reserve(Reserve::up_to(24)?);
        // Nor does it need to search for an MTU, which would hold ACKs up on a slow way back.
        endpoint.max_udp_payload_size(1200)?;
    }
    let (binding, mut transport) = (Binding::new(config), TransportConfig::default());
    tuning.apply(&binding, &mut transport);
    let patience = if tuning == Tuning::SelfPaced { PATIENCE } else { TRANSFER_PATIENCE };
    // A ping that ends a gap bears an old ACK, which the server takes for a round trip of seconds.
    transport.max_idle_timeout(Some(patience.try_into()?)).keep_alive_interval(Some(patience / 2));
    transport.send_window(WINDOW.into());
    if is_reverse {
        transport.stream_receive_window(WINDOW.into()).receive_window(WINDOW.into());
    }

    let mut client = ClientConfig::new(binding.client_crypto(tls)?);
    client.transport_config(transport.into());
    if is_reverse {
        let id = tuning.to_id().context("the system gives no random bytes")?;
        client.initial_dst_cid_provider(Arc::new(move || id));
    }
    let endpoint = binding.endpoint(endpoint, None, socket)?;
    let connecting = endpoint.connect_with(client, server, name)?;
    Ok((binding, endpoint, connecting))
}

/// Tells the server that the client has finished, if that can be done quickly.
pub(crate) async fn close(endpoint: &Endpoint) {
    endpoint.close(0_u8.into(), b"done");
    let _ = tokio::time::timeout(Duration::from_millis(200), endpoint.wait_idle()).await;
}
