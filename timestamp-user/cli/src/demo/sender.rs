//! The demo's client: sends paced QUIC datagrams, and keeps what it decodes from the ACKs.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use bytes::Bytes;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, TimestampingFlag, recvmsg, setsockopt, sockopt,
};
use quicstamp_client::Datagram;
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Config, Sample, Timestamps};
use quinn::congestion::CubicConfig;
use quinn::{ClientConfig, Connection, EndpointConfig, TransportConfig};
use rustls::pki_types::CertificateDer;
use tokio::time::{sleep, timeout};

use crate::{identity, serve};

pub(super) const GAP: Duration = Duration::from_micros(20);
const PACKETS: usize = 50_000;

/// A slow machine sends fewer packets rather than take longer than this.
const TIME_LIMIT: Duration = Duration::from_secs(4);

/// With its header and tag, a packet has about 1,200 bytes.
static PAYLOAD: [u8; 1150] = [0; _];

/// What the client knows afterwards.
pub(super) struct Trace {
    pub(super) packets_sent: u64,
    /// Each sample with the time at which the driver sent its packet, by packet number.
    pub(super) samples: Vec<(Sample, Instant)>,
}

pub(super) async fn send(
    server: SocketAddr,
    certificate: CertificateDer<'static>,
) -> Result<Trace> {
    let socket = serve::bind((Ipv4Addr::UNSPECIFIED, 0).into())?;
    let connection =
        timeout(Duration::from_secs(5), connect(socket.try_clone()?, server, certificate))
            .await
            .context("the server did not answer")??;
    // Let the last frames of the handshake pass.
    sleep(Duration::from_millis(50)).await;

    let mut departures = Departures::record(socket)?;
    let mut feed = connection.feed(2 * PACKETS).context("the connection has no feed")?;
    let start = Instant::now();
    let mut due = start;
    for _ in (0..PACKETS).take_while(|_| start.elapsed() < TIME_LIMIT) {
        departures.collect();
        while Instant::now() < due {
            std::hint::spin_loop();
        }
        due = Instant::now() + GAP;
        connection.send_datagram(Bytes::from_static(&PAYLOAD))?;
        tokio::task::yield_now().await;
    }
    // The last ACK may be delayed by 25 ms.
    sleep(Duration::from_millis(200)).await;
    departures.collect();

    let mut samples: Vec<_> = std::iter::from_fn(|| feed.try_next())
        .filter_map(|sample| Some((sample, departures.first_after(sample.sent)?)))
        .collect();
    samples.sort_by_key(|(sample, _)| sample.packet_number);
    Ok(Trace {
        packets_sent: connection.timestamp_stats().unwrap_or_default().packets_sent,
        samples,
    })
}

async fn connect(
    socket: UdpSocket,
    server: SocketAddr,
    certificate: CertificateDer<'static>,
) -> Result<Connection> {
    // The client only decodes stamps.
    let binding = Binding::new(Config::default().source(Arc::new(|_: &Datagram<'_>| None)));
    // The loop above is to be the only pacer, with one packet in each system call.
    let mut congestion = CubicConfig::default();
    congestion.initial_window(64 << 20);
    let mut transport = TransportConfig::default();
    transport.congestion_controller_factory(Arc::new(congestion));
    transport.enable_segmentation_offload(false).mtu_discovery_config(None);

    let mut config = ClientConfig::new(binding.client_crypto(identity::client_tls(certificate)?)?);
    config.transport_config(Arc::new(transport));
    let endpoint = binding.endpoint(EndpointConfig::default(), None, socket)?;
    Ok(endpoint.connect_with(config, server, identity::SERVER_NAME)?.await?)
}

/// The true send times: those that the kernel takes as the driver gets each packet.
struct Departures {
    socket: UdpSocket,
    /// One moment on both clocks.
    origin: (SystemTime, Instant),
    times: Vec<Instant>,
}

impl Departures {
    fn record(socket: UdpSocket) -> Result<Self> {
        let flags = TimestampingFlag::SOF_TIMESTAMPING_TX_SOFTWARE
            | TimestampingFlag::SOF_TIMESTAMPING_SOFTWARE
            | TimestampingFlag::SOF_TIMESTAMPING_OPT_TSONLY;
        setsockopt(&socket, sockopt::Timestamping, &flags)?;
        setsockopt(&socket, sockopt::RcvBufForce, &serve::RECEIVE_BUFFER)?;
        // An interruption between the two readings would pair samples with the wrong packets.
        let readings = (0..8).map(|_| (Instant::now(), SystemTime::now(), Instant::now()));
        let (_, wall, after) =
            readings.min_by_key(|&(before, _, after)| after - before).context("no clock")?;
        Ok(Self { socket, origin: (wall, after), times: Vec::with_capacity(2 * PACKETS) })
    }

    fn collect(&mut self) {
        let flags = MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT;
        let mut control = [0; 256];
        let no_data: &mut [IoSliceMut<'_>] = &mut [];
        while let Ok(message) =
            recvmsg::<()>(self.socket.as_raw_fd(), no_data, Some(&mut control), flags)
        {
            for part in message.cmsgs().into_iter().flatten() {
                if let ControlMessageOwned::ScmTimestampsns(times) = part
                    && let Ok(since) =
                        (UNIX_EPOCH + Duration::from(times.system)).duration_since(self.origin.0)
                {
                    self.times.push(self.origin.1 + since);
                }
            }
        }
    }

    /// Each packet is sent before the next is encrypted, so this is the packet's own departure.
    fn first_after(&self, encrypted: Instant) -> Option<Instant> {
        self.times.get(self.times.partition_point(|&time| time < encrypted)).copied()
    }
}
