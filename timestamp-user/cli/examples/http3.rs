//! An HTTP/3 server on `h3`, which takes quinn's `Connection` as it always does.
//!
//! `cargo run -p quicstamp --example http3 -- '[::]:4433'`. Its certificate is self-signed.

use std::io::{Write, stdout};
use std::net::UdpSocket;

use anyhow::{Context, Result};
use bytes::Bytes;
use quicstamp_quic::Timestamps;
use quicstamp_quic::quinn::Binding;
use quinn::{EndpointConfig, Incoming, ServerConfig};

#[tokio::main]
async fn main() -> Result<()> {
    let address = std::env::args().nth(1).context("give the address to listen on")?;
    let (mut tls, _) = quicstamp::testbed::tls()?;
    tls.alpn_protocols = vec![b"h3".into()];

    let binding = Binding::default();
    let config = ServerConfig::with_crypto(binding.server_crypto(tls)?);
    let endpoint =
        binding.endpoint(EndpointConfig::default(), Some(config), UdpSocket::bind(address)?)?;
    writeln!(stdout(), "listening on {}", endpoint.local_addr()?)?;
    while let Some(incoming) = endpoint.accept().await {
        tokio::spawn(serve(incoming));
    }
    Ok(())
}

async fn serve(incoming: Incoming) -> Result<()> {
    let connection = incoming.await?;
    let mut http =
        h3::server::Connection::new(h3_quinn::Connection::new(connection.clone())).await?;
    while let Some(request) = http.accept().await? {
        let (_, mut stream) = request.resolve_request().await?;
        let response = http::Response::builder().header("content-type", "text/plain").body(())?;
        stream.send_response(response).await?;
        let stamped = connection.timestamp_stats().unwrap_or_default().timestamps_sent;
        let page = match connection.ack_format() {
            Some(_) => format!("you have been sent the stamps of {stamped} packets\n"),
            None => "you have asked for no stamps\n".into(),
        };
        stream.send_data(Bytes::from(page)).await?;
        stream.finish().await?;
    }
    Ok(())
}
