//! `quicstamp serve` and `quicstamp rotate-key`

use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use quicstamp_client::Options;
use quicstamp_quic::path_data::{EnableBdp, Roles};
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::resume::{Keys, PathSharing};
use quicstamp_quic::{Config, Timestamps};
use quinn::{Connecting, Endpoint, EndpointConfig, ServerConfig, TransportConfig, VarInt};
use serde_json::json;
use socket2::{Domain, Socket, Type};
use tokio::signal::unix::{SignalKind, signal};

use crate::identity::Identity;
use crate::{Formats, Global, output, service, signals};

/// Rides out a stall of some milliseconds. The kernel grants no more than `net.core.rmem_max`.
pub(crate) const RECEIVE_BUFFER: usize = 4 << 20;

/// The least memory with which a connection is of use.
const MIN_SHARE: u64 = 256 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to listen, as `HOST:PORT` or `[IPV6]:PORT`; `[::]:4433` takes all of IPv4 and IPv6
    #[arg(long, value_name = "ADDR", value_parser = quicstamp_daemon::address::local)]
    listen: SocketAddr,
    #[command(flatten)]
    formats: Formats,
    /// A certificate chain in PEM, in place of a self-signed certificate
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Send BDP frames to clients that ask, and resume from those that come back
    #[arg(long)]
    bdp: bool,
    /// Send congestion data to clients that ask, and resume from what they recall
    #[arg(long)]
    congestion_data: bool,
    /// The keys of congestion data, from `rotate-key`; SIGHUP reads them again
    #[arg(long, value_name = "FILE", requires = "congestion_data")]
    congestion_keys: Option<PathBuf>,
    #[command(flatten)]
    limits: Limits,
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Limits {
    /// Refuse further connections
    #[arg(long, value_name = "N", default_value_t = Self::DEFAULT.max_connections, value_parser = value_parser!(u32).range(1..))]
    max_connections: u32,
    /// The data that all connections together may have buffered, in equal shares
    #[arg(long, value_name = "MIB", default_value_t = Self::DEFAULT.max_memory)]
    max_memory: u32,
}

impl Limits {
    pub(crate) const DEFAULT: Self = Self { max_connections: 128, max_memory: 1024 };

    fn transport(self) -> Result<TransportConfig> {
        let share = (u64::from(self.max_memory) << 20) / u64::from(self.max_connections);
        ensure!(
            share >= MIN_SHARE,
            "{} MiB leave under 256 KiB for each of {} connections; raise --max-memory, or lower --max-connections",
            self.max_memory,
            self.max_connections
        );
        let window = VarInt::from_u64(share / 4 * 3)?;
        let mut transport = TransportConfig::default();
        transport.receive_window(window).stream_receive_window(window).send_window(share);
        transport.datagram_receive_buffer_size(Some(share as usize / 4));
        transport.max_concurrent_bidi_streams(16_u8.into());
        Ok(transport)
    }
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let identity = match args.cert.as_ref().zip(args.key.as_ref()) {
        Some((chain, key)) => Identity::read(chain, key)?,
        None => Identity::self_signed()?,
    };
    let keys =
        Arc::new(args.congestion_keys.as_ref().map(Keys::open).transpose()?.unwrap_or_default());
    let mut config = args.formats.config()?;
    config.listener(Options::default().daemon(global.socket()));
    if args.bdp {
        config.enable_bdp(EnableBdp::ReceiveAndReturn);
    }
    if args.congestion_data {
        config.congestion_data(Roles::CONSIDER | Roles::SHARE).keys(keys.clone());
    }
    let socket = bind(args.listen)?;

    tokio::runtime::Runtime::new()?.block_on(async {
        let interrupt = signals::unless_ignored(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        if args.congestion_keys.is_some() {
            reload_on_hangup(keys)?;
        }
        let digest = identity.digest();
        let server = Server::new(&config, identity, socket, args.limits)?;
        let address = server.endpoint.local_addr()?;
        let text = format!("listening on {address}\ncertificate SHA-256 {digest}\n");
        output::print(
            global.json,
            &json!({ "listen": address, "certificate_sha256": digest }),
            text,
        )?;

        tokio::select! {
            () = server.run() => {}
            () = interrupt => {}
            _ = terminate.recv() => {}
        }
        server.endpoint.close(0_u8.into(), b"the server is stopping");
        let _ = tokio::time::timeout(Duration::from_secs(1), server.endpoint.wait_idle()).await;
        Ok(())
    })
}

fn reload_on_hangup(keys: Arc<Keys>) -> Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            match keys.reload() {
                Ok(()) => log::info!("read the keys again"),
                Err(error) => log::warn!("{error}; the keys stay as they were"),
            }
        }
    });
    Ok(())
}

pub(crate) fn rotate_key(file: &Path, global: &Global) -> Result<()> {
    let id = Keys::rotate(file)?;
    let text = format!("key {id} now signs; copy the file to each server, and send it SIGHUP\n");
    output::print(global.json, &json!({ "key_id": id }), text)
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

pub(crate) struct Server {
    endpoint: Endpoint,
    binding: Binding,
    max_connections: usize,
}

impl Server {
    pub(crate) fn new(
        config: &Config,
        identity: Identity,
        socket: UdpSocket,
        limits: Limits,
    ) -> Result<Self> {
        let binding = Binding::new(config);
        let mut transport = limits.transport()?;
        transport.congestion_controller_factory(binding.careful_resume());
        let mut server = ServerConfig::with_crypto(binding.server_crypto(identity.into_tls()?)?);
        server
            .transport_config(transport.into())
            .max_incoming(1024)
            .incoming_buffer_size_total(4 << 20);
        let endpoint = binding.endpoint(EndpointConfig::default(), Some(server), socket)?;
        Ok(Self { endpoint, binding, max_connections: limits.max_connections as usize })
    }

    pub(crate) async fn run(&self) {
        while let Some(incoming) = self.endpoint.accept().await {
            let open = self.endpoint.open_connections();
            if open >= self.max_connections {
                incoming.refuse();
            } else if open * 2 >= self.max_connections && !incoming.remote_address_validated() {
                // Forged addresses can hold half of the places at most.
                let _ = incoming.retry();
            } else if let Ok(connecting) = incoming.accept() {
                // Accepted here, so that it counts before the next is judged.
                tokio::spawn(attend(connecting, self.host()));
            }
        }
    }

    fn host(&self) -> service::Host {
        let port = self.endpoint.local_addr().map_or(0, |address| address.port());
        service::Host { binding: self.binding.clone(), port }
    }
}

async fn attend(connecting: Connecting, host: service::Host) {
    let peer = connecting.remote_address();
    let connection = match connecting.await {
        Ok(connection) => connection,
        Err(error) => return log::debug!("{peer}: {}", output::plain(&error.to_string())),
    };
    let end = service::serve(&connection, &host).await;
    let stats = connection.timestamp_stats().unwrap_or_default();
    let jump = connection.resumption().and_then(|resumption| resumption.jump);
    log::info!(
        "{peer}: sent timestamps for {} of {} packets; {}{}",
        stats.timestamps_sent,
        stats.packets_received,
        jump.map(|window| format!("resumed with a window of {window} bytes; ")).unwrap_or_default(),
        output::plain(&end.to_string()),
    );
}
