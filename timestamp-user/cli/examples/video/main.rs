//! Sends video frames over WebTransport, each as large as the controller's target rate allows.
//!
//! `cargo run --release -p quicstamp --example video -- localhost:4433 video.html`, and then open
//! that file in a browser. The pictures are not compressed, so the rate shows as their resolution.
//! A browser gives no stamps, so for one the controller goes by the times of its ACKs.

use std::io::{Write, stdout};
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use quicstamp_quic::quinn::Binding;
use quicstamp_quic::{Rate, Timestamps};
use quinn::{EndpointConfig, ServerConfig, TransportConfig};
use tokio::time::{MissedTickBehavior, interval, timeout};
use web_transport_quinn::{Request, Server};

const PERIOD: Duration = Duration::from_micros(1_000_000 / 30);

/// The encoder has no use for more.
const BEST: Rate = Rate::from_bps(50_000_000);

/// A frame that has not arrived by then is of no use.
const DEADLINE: Duration = Duration::from_millis(500);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let [address, page] = &Vec::from_iter(std::env::args().skip(1))[..] else {
        bail!(
            "give the address to listen on, as the browser is to dial it, and a file for the page"
        );
    };
    let (tls, digest) = tls()?;
    let binding = Binding::default();
    let mut transport = TransportConfig::default();
    transport.congestion_controller_factory(binding.low_latency());
    let mut config = ServerConfig::with_crypto(binding.server_crypto(tls)?);
    config.transport_config(transport.into());
    let socket = UdpSocket::bind(address)?;
    let url = format!("https://{}/", socket.local_addr()?);
    let mut server =
        Server::new(binding.endpoint(EndpointConfig::default(), Some(config), socket)?);

    let text = include_str!("page.html").replace("@URL@", &url).replace("@DIGEST@", &digest);
    std::fs::write(page, text)?;
    writeln!(stdout(), "open {page} in a browser; the certificate's SHA-256 is {digest}")?;
    while let Some(request) = server.accept().await {
        tokio::spawn(show(request));
    }
    Ok(())
}

/// Each frame has a stream of its own, so that a late one holds up no other.
async fn show(request: Request) -> Result<()> {
    let session = request.ok().await?;
    let mut frames = interval(PERIOD);
    frames.set_missed_tick_behavior(MissedTickBehavior::Skip);
    for number in 0.. {
        frames.tick().await;
        let mut stream = session.open_uni().await?;
        let frame = picture(number, session.target_rate().unwrap_or_default().min(BEST));
        tokio::spawn(async move {
            let send = async {
                stream.write_all(&frame).await?;
                stream.finish()?;
                anyhow::Ok(stream.stopped().await?)
            };
            if timeout(DEADLINE, send).await.is_err() {
                let _ = stream.reset(0);
            }
        });
    }
    Ok(())
}

/// Stands in for a camera and an encoder. Four big-endian words give the frame's number, the rate, the
/// width and the height. A byte of brightness follows for each pixel.
fn picture(number: u32, rate: Rate) -> Vec<u8> {
    let height = (rate.bytes_in(PERIOD) as u32 * 9 / 16).isqrt().max(9);
    let width = height * 16 / 9;
    let rings = (0..width * height).map(|index| {
        let [x, y] = [index % width, index / width].map(|pixel| pixel as f32 / height as f32);
        let phase = (x - 0.89).hypot(y - 0.5).powi(2) * 90.0 - number as f32 / 5.0;
        (127.5 + 127.5 * phase.sin()) as u8
    });
    let header = [number, rate.bps() as u32, width, height].map(u32::to_be_bytes);
    header.into_iter().flatten().chain(rings).collect()
}

/// A browser takes a certificate by its digest if that is valid for two weeks at most. Chromium
/// also needs it to have some extension, such as a name.
fn tls() -> Result<(rustls::ServerConfig, String)> {
    const DAY: Duration = Duration::from_secs(24 * 3600);
    let now = rcgen::date_time_ymd(1970, 1, 1) + SystemTime::UNIX_EPOCH.elapsed()?;
    let key = rcgen::KeyPair::generate()?;
    let mut params = rcgen::CertificateParams::new(["localhost".into()])?;
    (params.not_before, params.not_after) = (now - DAY, now + 10 * DAY);
    let certificate = params.self_signed(&key)?;
    let digest = hex::encode(ring::digest::digest(&ring::digest::SHA256, certificate.der()));
    #[expect(
        deprecated,
        reason = "the binding's default feature brings ring, and no other provider"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key.into())?;
    tls.alpn_protocols = vec![web_transport_quinn::ALPN.into()];
    Ok((tls, digest))
}
