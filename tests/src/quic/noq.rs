//! Ends on noq.

use std::net::SocketAddr;
use std::sync::Arc;

use noq::{ClientConfig, Connection, Endpoint, EndpointConfig, ServerConfig, TransportConfig};
use quicstamp_quic::noq::Binding;

use super::Setup;
use crate::{Host, Rig};

impl Setup {
    /// Must be called within a runtime. The settings for quinn are left out.
    pub fn build_noq(self, host: &Host, multipath: bool) -> Endpoint {
        let binding = Binding::new(self.binding.unwrap().listener(&self.listener));
        let mut transport = TransportConfig::default();
        transport.max_concurrent_multipath_paths(if multipath { 4 } else { 0 });
        if self.careful_resume {
            transport.congestion_controller_factory(binding.careful_resume());
        } else if self.low_latency {
            transport.congestion_controller_factory(binding.low_latency());
        } else {
            transport.receive_window(300_000_u32.into());
        }
        let transport = Arc::new(transport);

        let mut server = ServerConfig::with_crypto(binding.server_crypto(self.server_tls).unwrap());
        server.transport_config(transport.clone());
        let mut client = ClientConfig::new(binding.client_crypto(self.client_tls).unwrap());
        client.transport_config(transport);
        let socket = Rig::bind(host, self.address);
        let endpoint = binding.endpoint(EndpointConfig::default(), Some(server), socket).unwrap();
        endpoint.set_default_client_config(client);
        endpoint
    }
}

pub async fn dial(client: &Endpoint, server: impl Into<SocketAddr>) -> Connection {
    client.connect(server.into(), "localhost").unwrap().await.unwrap()
}

pub async fn accept(server: &Endpoint) -> Connection {
    server.accept().await.unwrap().await.unwrap()
}

pub async fn send_stream(connection: &Connection, len: usize) {
    let mut stream = connection.open_uni().await.unwrap();
    stream.write_all(&super::pattern(len)).await.unwrap();
    stream.finish().unwrap();
    stream.stopped().await.unwrap();
}

pub async fn receive_stream(connection: &Connection, len: usize) {
    let data = connection.accept_uni().await.unwrap().read_to_end(len).await.unwrap();
    assert!(data == super::pattern(len), "the data has changed");
}

pub async fn transfer(from: &Connection, to: &Connection, len: usize) {
    tokio::join!(send_stream(from, len), receive_stream(to, len));
}
