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
use quicstamp_quic::{Config, Gro, Timestamps};
use rustls::pki_types::CertificateDer;
use tokio::time::sleep;

use crate::export::{Recorder, Recording};
use crate::tuning::Tuning;
use crate::{client, identity, serve, trust};

pub(super) const GAP: Duration = Duration::from_micros(20);
const PACKETS: usize = 50_000;

/// A slow machine sends fewer packets rather than take longer than this.
const TIME_LIMIT: Duration = Duration::from_secs(4);

/// With its header and tag, a packet has about 1,200 bytes.
static PAYLOAD: [u8; 1130] = [0; _];

/// What the client knows afterwards.
pub(super) struct Trace {
    pub(super) packets_sent: u64,
    pub(super) recording: Recording,
    /// For each sample, the time at which the driver sent its packet.
    pub(super) departures: Vec<Option<Instant>>,
}

/// With `traced`, the recording has each packet as well as the samples.
pub(super) async fn send(
    server: SocketAddr,
    certificate: CertificateDer<'static>,
    label: &'static str,
    traced: bool,
) -> Result<Trace> {
    let socket = serve::bind((Ipv4Addr::UNSPECIFIED, 0).into())?;
    let tls = trust::authorities(vec![certificate])?;
    // The client only decodes stamps.
    let mut config = Config::default();
    config.gro(Gro::On).source(Arc::new(|_: &Datagram<'_>| None));
    let (_, _, connecting) = client::connect(
        &mut config,
        tls,
        socket.try_clone()?,
        (server, identity::SERVER_NAME),
        client::Purpose { tuning: Tuning::SelfPaced, is_reverse: false },
    )?;
    let connection = connecting.await.context("the server did not answer")?;
    // Let the last frames of the handshake pass.
    sleep(Duration::from_millis(50)).await;

    let mut departures = Departures::record(socket)?;
    let recorder = Recorder::start(&connection, label, traced)?;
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

    let recording = recorder.finish();
    Ok(Trace {
        packets_sent: connection.timestamp_stats().unwrap_or_default().packets_sent,
        departures: recording
            .samples
            .iter()
            .map(|sample| departures.first_after(sample.sent))
            .collect(),
        recording,
    })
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

    /// Each packet is sent by a system call of its own, so this is the packet's own departure.
    fn first_after(&self, call: Instant) -> Option<Instant> {
        self.times.get(self.times.partition_point(|&time| time < call)).copied()
    }
}
