//! `quicstamp serve` and `quicstamp rotate-key`

mod sending;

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
use quinn::{
    Connecting, Endpoint, EndpointConfig, Incoming, ServerConfig, TransportConfig, VarInt,
};
use serde_json::json;
use socket2::{Domain, Socket, Type};
use tokio::signal::unix::{SignalKind, signal};

use self::sending::{Seats, Sender};
use crate::identity::Identity;
use crate::tuning::Tuning;
use crate::{Formats, Global, output, service, signals, units};

/// Rides out a stall of some milliseconds. The kernel grants no more than `net.core.rmem_max`.
pub(crate) const RECEIVE_BUFFER: usize = 4 << 20;

/// The least memory with which a connection is of use.
const MIN_SHARE: u64 = 256 << 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to listen, as `HOST`, `HOST:PORT` or `[IPV6]:PORT` [default: port 4433 of all addresses]
    #[arg(long, value_name = "ADDR", value_parser = local_address)]
    listen: Option<SocketAddr>,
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

fn local_address(text: &str) -> Result<SocketAddr, String> {
    quicstamp_daemon::address::local(&service::with_port(text))
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Limits {
    /// Refuse further connections
    #[arg(long, value_name = "N", default_value_t = Self::DEFAULT.max_connections, value_parser = value_parser!(u32).range(1..))]
    max_connections: u32,
    /// The data that all connections together may have buffered, in equal shares; a bare number is MiB
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = units::size("MiB", 0..=1 << 52))]
    max_memory: u64,
    /// The longest run with --reverse or --bidirectional that a client may ask for; with 0 the server sends for nobody
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::time("s", Duration::ZERO..=Duration::from_secs(3600)))]
    max_send_time: Duration,
}

impl Limits {
    /// The demo's server, which sends for nobody.
    pub(crate) const DEFAULT: Self =
        Self { max_connections: 128, max_memory: 1 << 30, max_send_time: Duration::ZERO };

    fn share(self) -> u64 {
        self.max_memory / u64::from(self.max_connections)
    }

    fn transport(self) -> Result<TransportConfig> {
        let share = self.share();
        ensure!(
            share >= MIN_SHARE,
            "{} MiB leave under 256 KiB for each of {} connections; raise --max-memory, or lower --max-connections",
            self.max_memory >> 20,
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
    let everywhere = || {
        let v4 = |_| bind(([0_u8; 4], service::PORT).into());
        bind(([0_u8; 16], service::PORT).into()).or_else(v4)
    };
    let socket = args.listen.map_or_else(everywhere, bind)?;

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
        server.seats.clear().await;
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
    config: ServerConfig,
    limits: Limits,
    seats: Seats,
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
        let endpoint = binding.endpoint(EndpointConfig::default(), Some(server.clone()), socket)?;
        Ok(Self { endpoint, binding, config: server, limits, seats: Seats::default() })
    }

    pub(crate) async fn run(&self) {
        while let Some(incoming) = self.endpoint.accept().await {
            let (open, most) =
                (self.endpoint.open_connections(), self.limits.max_connections as usize);
            let tuning = Tuning::from_id(&incoming.orig_dst_cid());
            // quinn refuses its own token from an address with a zone. Only a neighbour can have one.
            let has_zone =
                matches!(incoming.remote_address(), SocketAddr::V6(v6) if v6.scope_id() != 0);
            let is_dear = (open * 2 >= most || tuning.is_some()) && !has_zone;
            if open >= most {
                incoming.refuse();
            } else if is_dear && !incoming.remote_address_validated() {
                // Forged addresses can hold half of the places at most, and no seat.
                let _ = incoming.retry();
            } else if let Err(error) = self.accept(incoming, tuning) {
                log::debug!("cannot accept a client: {}", output::plain(&error.to_string()));
            }
        }
    }

    /// The connection counts from here on, and so before the next is judged.
    fn accept(&self, incoming: Incoming, tuning: Option<Tuning>) -> Result<()> {
        let seat =
            tuning.and_then(|tuning| self.seats.take(incoming.remote_address().ip(), tuning));
        let tuning = tuning.filter(|_| seat.is_some());
        let sender = Sender::new(seat, self.limits.max_send_time, self.limits.share());
        let port = Some(self.endpoint.local_addr()?.port());
        let host = service::Host { binding: self.binding.clone(), port };
        let Some(tuning) = tuning else {
            tokio::spawn(attend(incoming.accept()?, host, sender));
            return Ok(());
        };
        let (mut config, mut transport) = (self.config.clone(), self.limits.transport()?);
        tuning.apply(&self.binding, &mut transport);
        config.transport_config(transport.into());
        // A probe times its packets by yielding to the connection, which must be on the same thread.
        let (started, runtime) = std::sync::mpsc::channel();
        let (accepted, connecting) = tokio::sync::oneshot::channel();
        std::thread::Builder::new().spawn(move || {
            crate::block_on(async {
                started.send(tokio::runtime::Handle::current())?;
                attend(connecting.await?, host, sender).await;
                Ok(())
            })
        })?;
        let runtime = runtime.recv()?;
        let _on_its_thread = runtime.enter();
        let _ = accepted.send(incoming.accept_with(config.into())?);
        Ok(())
    }
}

async fn attend(connecting: Connecting, host: service::Host, sender: Sender) {
    let peer = connecting.remote_address();
    let connection = match connecting.await {
        Ok(connection) => connection,
        Err(error) => return log::debug!("{peer}: {}", output::plain(&error.to_string())),
    };
    let answer = |request, stream| sender.answer(&connection, request, stream);
    let end = service::serve(&connection, &host, answer).await;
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
