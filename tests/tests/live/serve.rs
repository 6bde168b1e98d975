//! `serve`, and the examples.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use quicstamp_quic::path_data::{EnableBdp, PathData, Roles};
use quicstamp_quic::resume::{Cache, Keys, PathSharing};
use quicstamp_tests::quic::{End, Setup, drain};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, Testbed, built};
use quinn::{Connection, ConnectionError, TransportErrorCode};
use rustix::process::{Pid, Signal, kill_process};
use rustls::pki_types::CertificateDer;

fn client(rig: &Rig, fingerprint: &str) -> End {
    let client_tls = quicstamp::testbed::tls_for(fingerprint).unwrap();
    let setup = Setup { client_tls, ..Setup::client(rig) }.config(|config| {
        config
            .enable_bdp(EnableBdp::ReceiveAndReturn)
            .congestion_data(Roles::CACHE)
            .cache(Arc::<Cache>::default())
    });
    setup.build(&rig.client)
}

async fn download(connection: &Connection, len: u64) -> Option<usize> {
    let (mut send, mut receive) = connection.open_bi().await.unwrap();
    send.write_all(&[&b"D"[..], &len.to_be_bytes()].concat()).await.unwrap();
    send.finish().unwrap();
    receive.read_to_end(1 << 24).await.ok().map(|data| data.len())
}

/// Whether a download brings a BDP frame, and the id of the key under which congestion data comes.
async fn frames(rig: &Rig, client: &End) -> (bool, Option<u8>) {
    let connection = client.dial((rig.server.v4, PORT)).await.unwrap();
    let mut feed = connection.path_data(100).unwrap();
    assert_eq!(download(&connection, 1_000_000).await, Some(1_000_000));
    let frames = drain(&mut feed);
    let key = |data: &PathData| match data {
        PathData::Congestion(data) => Some(data.protected.as_ref()?.tag()[2]),
        _ => None,
    };
    (frames.iter().any(|data| matches!(data, PathData::Bdp(_))), frames.iter().find_map(key))
}

#[tokio::test]
async fn path_data_is_off_until_asked_for_and_keys_rotate() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.server, Testbed::INTERFACE, 50, 1_000_000);
    let (serve, fingerprint) = rig.serve(&[]);
    assert_eq!(frames(&rig, &client(&rig, &fingerprint)).await, (false, None));
    drop(serve);

    let keys = rig.path("keys");
    Keys::rotate(&keys).unwrap();
    let (serve, fingerprint) =
        rig.serve(&["--bdp", "--congestion-data", "--congestion-keys", keys.to_str().unwrap()]);
    let client = client(&rig, &fingerprint);
    assert_eq!(frames(&rig, &client).await, (true, Some(1)));
    Keys::rotate(&keys).unwrap();
    kill_process(Pid::from_child(&serve.0), Signal::HUP).unwrap();
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert_eq!(frames(&rig, &client).await, (true, Some(2)));
}

#[tokio::test]
async fn it_keeps_to_its_limits() {
    let rig = Rig::without_daemon();
    let (serve, fingerprint) = rig.serve(&["--max-connections", "2", "--max-memory", "1"]);
    let (client, address) = (client(&rig, &fingerprint), (rig.server.v4, PORT));
    let held = [client.dial(address).await.unwrap(), client.dial(address).await.unwrap()];
    let Err(ConnectionError::ConnectionClosed(close)) = client.dial(address).await else {
        panic!()
    };
    assert_eq!(close.error_code, TransportErrorCode::CONNECTION_REFUSED);
    assert_eq!((download(&held[0], u64::MAX).await, download(&held[1], 5).await), (None, Some(5)));

    drop((held, serve));
    let (_serve, fingerprint) = rig.serve(&["--max-send-time", "0"]);
    let connection = self::client(&rig, &fingerprint).dial(address).await.unwrap();
    assert_eq!(download(&connection, 5).await, None);

    let mut stingy = rig.quicstamp(&["serve", "--listen", "[::]:1", "--max-memory", "1"]);
    assert!(Rig::run(&rig.server, &mut stingy).unwrap_err().contains("raise --max-memory"));
}

#[test]
fn the_real_time_example_slows_down_for_a_narrow_link() {
    let rig = Rig::with_daemon();
    Rig::shape(&rig.client, Testbed::INTERFACE, 3, 100_000);
    let (_serve, fingerprint) = rig.serve(&[]);
    let mut example = Command::new(built("examples/realtime"));
    example
        .args(["192.0.2.2:4433", &fingerprint, "4"])
        .env("QUICSTAMP_SOCKET", rig.path("client.sock"));
    let output = Rig::run(&rig.client, &mut example).unwrap();
    let (rate, unit) = output.lines().last().unwrap().split_once(' ').unwrap();
    assert!(unit.starts_with("kbit") || rate.parse::<f64>().unwrap() < 5.0, "{output}");
}

#[tokio::test]
async fn the_video_example_follows_a_narrow_link() {
    let rig = Rig::without_daemon();
    Rig::shape(&rig.server, Testbed::INTERFACE, 3, 100_000);
    let mut example = Command::new(built("examples/video"));
    example.arg("192.0.2.2:4433").arg(rig.path("page")).env("QUICSTAMP_SOCKET", rig.socket());
    let mut example = rig.server.namespace.spawn(example.stdout(Stdio::piped())).unwrap();
    let line = BufReader::new(example.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let digest = line.rsplit(' ').next().unwrap();
    assert!(std::fs::read_to_string(rig.path("page")).unwrap().contains(digest));

    let mut client_tls = quicstamp::testbed::tls_for(digest).unwrap();
    client_tls.alpn_protocols = vec![web_transport_quinn::ALPN.into()];
    let client = Setup { client_tls, ..Setup::client(&rig) }.build(&rig.client);
    let connection = client.dial((rig.server.v4, PORT)).await.unwrap();
    // Chromium refuses a certificate with no extension.
    let chain = connection.peer_identity().unwrap().downcast::<Vec<CertificateDer>>().unwrap();
    assert!(chain[0].windows(9).any(|name| name == b"localhost"));
    let url = url::Url::parse("https://localhost/").unwrap();
    let session = web_transport_quinn::Session::connect(connection, url);
    let (session, mut fitting) = (session.await.unwrap(), 0);
    let watch = async {
        while fitting < 30 {
            let Ok(frame) = session.accept_uni().await.unwrap().read_to_end(1 << 20).await else {
                continue;
            };
            let word =
                |index: usize| u32::from_be_bytes(frame[4 * index..][..4].try_into().unwrap());
            assert_eq!(frame.len() as u32, 16 + word(2) * word(3));
            fitting = if (1_500_000..3_500_000).contains(&word(1)) { fitting + 1 } else { 0 };
        }
    };
    tokio::time::timeout(quicstamp_tests::PATIENCE, watch).await.unwrap();
}

#[test]
fn no_example_panics_on_a_closed_output() {
    let rig = Rig::without_daemon();
    let (_serve, fingerprint) = rig.serve(&[]);
    for words in [
        &["http3", "[::]:0"][..],
        &["video", "[::]:0", "/dev/null"],
        &["realtime", "192.0.2.2:4433", &fingerprint],
        &["arrivals", "[::]:0"],
    ] {
        let mut example = Command::new(built(&format!("examples/{}", words[0])));
        let closed = || std::io::pipe().unwrap().1;
        example.args(&words[1..]).env("QUICSTAMP_SOCKET", rig.socket());
        let mut example =
            rig.client.namespace.spawn(example.stdout(closed()).stderr(closed())).unwrap();
        assert_eq!(example.0.wait().unwrap().code(), Some(1), "{words:?}");
    }
}

#[test]
fn the_resume_example_prints_both_times() {
    let rig = Rig::without_daemon();
    let mut example = Command::new(built("examples/resume"));
    let output = Rig::run(&rig.client, example.env("QUICSTAMP_SOCKET", rig.socket())).unwrap();
    assert!(
        matches!(Vec::from_iter(output.split_whitespace())[..], ["cold", _, "resumed", _]),
        "{output}"
    );
}
