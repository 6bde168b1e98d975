//! `quicstamp serve`

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use quicstamp_client::Options;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Timestamps};
use quinn::{Endpoint, EndpointConfig, Incoming, RecvStream, ServerConfig};
use serde_json::json;
use socket2::{Domain, Socket, Type};
use tokio::signal::unix::{SignalKind, signal};

use crate::identity::Identity;
use crate::{Format, Global, output};

/// Rides out a stall of some milliseconds. The kernel grants no more than `net.core.rmem_max`.
pub(crate) const RECEIVE_BUFFER: usize = 4 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The address and port; `[::]:4433` takes both IPv4 and IPv6
    #[arg(long, value_name = "ADDR")]
    listen: SocketAddr,
    #[command(flatten)]
    format: Format,
    /// A certificate chain in PEM, in place of a self-signed certificate
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let identity = match args.cert.as_ref().zip(args.key.as_ref()) {
        Some((chain, key)) => Identity::read(chain, key)?,
        None => Identity::self_signed()?,
    };
    let socket = bind(args.listen)?;
    let mut config = Config::default();
    config.ack_format(args.format.ack_format).listener(Options::default().daemon(global.socket()));

    tokio::runtime::Runtime::new()?.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let digest = identity.digest();
        let endpoint = endpoint(&config, identity, socket)?;
        let address = endpoint.local_addr()?;
        let text = format!("listening on {address}\ncertificate SHA-256 {digest}\n");
        output::print(
            global.json,
            &json!({ "listen": address, "certificate_sha256": digest }),
            text,
        )?;

        tokio::select! {
            () = serve(&endpoint) => {}
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        endpoint.close(0_u8.into(), b"the server is stopping");
        let _ = tokio::time::timeout(Duration::from_secs(1), endpoint.wait_idle()).await;
        Ok(())
    })
}

pub(crate) fn bind(address: SocketAddr) -> Result<UdpSocket> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.bind(&address.into()).map(|()| socket.into())
    };
    open().with_context(|| format!("cannot listen on {address}"))
}

pub(crate) fn endpoint(config: &Config, identity: Identity, socket: UdpSocket) -> Result<Endpoint> {
    let binding = Binding::new(config);
    let server = ServerConfig::with_crypto(binding.server_crypto(identity.into_tls()?)?);
    Ok(binding.endpoint(EndpointConfig::default(), Some(server), socket)?)
}

pub(crate) async fn serve(endpoint: &Endpoint) {
    while let Some(incoming) = endpoint.accept().await {
        tokio::spawn(async move {
            let peer = incoming.remote_address();
            if let Err(error) = discard(incoming).await {
                log::debug!("{peer}: {}", output::plain(&error.to_string()));
            }
        });
    }
}

async fn discard(incoming: Incoming) -> Result<()> {
    let connection = incoming.await?;
    let end = loop {
        tokio::select! {
            stream = connection.accept_uni() => match stream {
                Ok(stream) => drop(tokio::spawn(drain(stream))),
                Err(end) => break end,
            },
            Ok(_) = connection.read_datagram() => {}
        }
    };
    let stats = connection.timestamp_stats().unwrap_or_default();
    log::info!(
        "{}: sent timestamps for {} of {} packets; {}",
        connection.remote_address(),
        stats.timestamps_sent,
        stats.packets_received,
        output::plain(&end.to_string()),
    );
    Ok(())
}

async fn drain(mut stream: RecvStream) {
    while let Ok(Some(_)) = stream.read_chunk(usize::MAX, false).await {}
}
