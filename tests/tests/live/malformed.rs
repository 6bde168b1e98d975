//! A peer that really sends bad frames loses its connection, with the right error, and no other.

use quicstamp_tests::quic::{self, End, Level, Pair, Setup};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, hex};
use quinn::{Connection, ConnectionError, TransportErrorCode as Code};

const ONE_STAMP: &str = "83178307 00 00 00 00  01 00 01 0a";

const CASES: [(&str, Code, &str); 6] = [
    ("83178307 00 00 00 00  01 00 01", Code::FRAME_ENCODING_ERROR, "cut short"),
    ("83178307 00 00 00 00  ffffffffffffffff 00 00", Code::FRAME_ENCODING_ERROR, "cut short"),
    ("83178307 00 00 00 00  01 01 01 0a", Code::FRAME_ENCODING_ERROR, "below packet 0"),
    ("83178308 01 00 00 01 000000  01 00 02 0a 0b", Code::FRAME_ENCODING_ERROR, "before the basis"),
    (
        "83178307 00 00 00 00  01 00 01 ffffffffffffffff",
        Code::FRAME_ENCODING_ERROR,
        "exceeds 2^62-1",
    ),
    ("83178307 02 00 00 02  01 00 03 0a 01 01", Code::PROTOCOL_VIOLATION, "more timestamps"),
];

fn strict(setup: Setup) -> Setup {
    setup.config(|config| {
        config.max_timestamps(2).exponent(quicstamp_quic::Exponent::new(1).unwrap())
    })
}

#[track_caller]
fn assert_closed(error: ConnectionError, code: Code, reason: &str) {
    let ConnectionError::ConnectionClosed(close) = error else { panic!("{error}") };
    assert_eq!(close.error_code, code, "{close}");
    assert!(String::from_utf8_lossy(&close.reason).contains(reason), "{close}");
}

/// Has `offender` send `frames` on `connection`, and returns how its peer closes it.
async fn offend(offender: &End, connection: &Connection, frames: &str) -> ConnectionError {
    offender.tap.inject(Level::OneRtt, hex(frames));
    connection.send_datagram(vec![0; 100].into()).unwrap();
    connection.closed().await
}

#[tokio::test]
async fn from_a_client() {
    let rig = Rig::with_daemon();
    let bystander = Pair::with(&rig, Setup::client(&rig), strict(Setup::server(&rig))).await;
    let offender = Setup::client(&rig).stock().build(&rig.client);
    for (frames, code, reason) in CASES {
        let (up, down) =
            tokio::join!(offender.dial((rig.server.v4, PORT)), bystander.server.accept());
        let (up, down) = (up.unwrap(), down.unwrap());
        quic::transfer(&down, &up, 10).await;
        assert_closed(offend(&offender, &up, frames).await, code, reason);
        bystander.audited_upload(10_000).await;
    }
}

#[tokio::test]
async fn from_a_server_after_its_tickets() {
    for (frames, code, reason) in CASES {
        let rig = Rig::without_daemon();
        let pair = Pair::with(&rig, strict(Setup::client(&rig)), Setup::server(&rig).stock()).await;
        pair.download(10).await;
        assert_closed(offend(&pair.server, &pair.down, frames).await, code, reason);
    }
}

#[tokio::test]
async fn a_frame_that_was_not_negotiated() {
    let rig = Rig::without_daemon();
    let server = Setup::server(&rig).config(|config| config.max_timestamps(0));
    let pair = Pair::with(&rig, Setup::client(&rig).stock(), server).await;
    pair.download(10).await;
    assert_closed(
        offend(&pair.client, &pair.up, ONE_STAMP).await,
        Code::PROTOCOL_VIOLATION,
        "not negotiated",
    );
}

#[tokio::test]
async fn a_frame_outside_one_rtt() {
    for level in [Level::Initial, Level::ZeroRtt, Level::Handshake] {
        let rig = Rig::without_daemon();
        let first = Pair::with(&rig, Setup::client(&rig).stock(), Setup::server(&rig)).await;
        first.download(10).await;
        first.client.tap.inject(level, hex(ONE_STAMP));
        let (up, _) = first.client.dial((rig.server.v4, PORT)).into_0rtt().ok().unwrap();
        up.send_datagram(vec![0; 100].into()).unwrap();
        let Err(ConnectionError::TransportError(error)) = first.server.accept().await else {
            panic!("the server took the frame at {level:?}");
        };
        assert_eq!(error.code, Code::PROTOCOL_VIOLATION, "{level:?}");
    }
}

#[tokio::test]
async fn an_exponent_above_20() {
    let rig = Rig::without_daemon();
    let (client, server) =
        (Setup::client(&rig).build(&rig.client), Setup::server(&rig).build(&rig.server));
    client.tap.tamper(|_, payload| {
        let found = payload.windows(6).position(|window| window == hex("8004ac26 01 00"));
        found.map(|start| payload[start + 5] = 21).is_some()
    });
    let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), server.accept());
    assert!(down.is_err());
    assert_closed(up.unwrap_err(), Code::TRANSPORT_PARAMETER_ERROR, "above 20");
}
