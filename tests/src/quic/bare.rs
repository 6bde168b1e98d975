//! Endpoints without instruments, for measuring what the binding costs.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use quicstamp_client::Options;
use quicstamp_quic::Config;
use quicstamp_quic::path_data::{EnableBdp, Roles};
use quicstamp_quic::quinn::Binding;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TokioRuntime, TransportConfig};

use super::{client_tls, server_tls};
use crate::udp::PORT;
use crate::{Host, Process, Rig, Testbed};

/// With a `daemon`, the binding with every extension on. Without, stock quinn. Needs a runtime.
pub fn bare_endpoint(host: &Host, daemon: Option<PathBuf>) -> Endpoint {
    let socket = Rig::bind(host, (Ipv4Addr::UNSPECIFIED, PORT));
    let (mut endpoint, client) = match daemon {
        None => {
            let server = ServerConfig::with_crypto(Arc::new(
                QuicServerConfig::try_from(server_tls()).unwrap(),
            ));
            let client =
                ClientConfig::new(Arc::new(QuicClientConfig::try_from(client_tls()).unwrap()));
            (
                Endpoint::new(
                    EndpointConfig::default(),
                    Some(server),
                    socket,
                    Arc::new(TokioRuntime),
                )
                .unwrap(),
                client,
            )
        }
        Some(daemon) => {
            let mut config = Config::default();
            config.listener(Options::default().daemon(daemon)).cache(Arc::default());
            config.enable_bdp(EnableBdp::ReceiveAndReturn);
            config.congestion_data(Roles::CONSUME | Roles::CACHE | Roles::CONSIDER | Roles::SHARE);
            let (binding, mut transport) = (Binding::new(&config), TransportConfig::default());
            transport.congestion_controller_factory(binding.careful_resume());
            let transport = Arc::new(transport);
            let mut server =
                ServerConfig::with_crypto(binding.server_crypto(server_tls()).unwrap());
            server.transport_config(transport.clone());
            let mut client = ClientConfig::new(binding.client_crypto(client_tls()).unwrap());
            client.transport_config(transport);
            let endpoint =
                binding.endpoint(EndpointConfig::default(), Some(server), socket).unwrap();
            assert!(binding.listener().unwrap().daemon_error().is_none());
            (endpoint, client)
        }
    };
    endpoint.set_default_client_config(client);
    endpoint
}

/// Starts a daemon on the client's link, and returns it with its socket.
pub fn client_daemon(rig: &Rig) -> (Process, PathBuf) {
    let socket = rig.path("client.sock");
    let mut command =
        rig.quicstamp(&["daemon", "--no-pin", "--mode=native", "--interface", Testbed::INTERFACE]);
    (Rig::launch(&rig.client, command.env("QUICSTAMP_SOCKET", &socket), &socket), socket)
}
