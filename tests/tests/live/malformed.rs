//! A peer that really sends bad frames loses its connection, with the right error, and no other.

use quicstamp_quic::AckFormat::{InPlace, OneWayDelay, ReceiveTs};
use quicstamp_quic::path_data::{EnableBdp, Roles};
use quicstamp_tests::quic::{self, Cipher, End, Level, Pair, Setup};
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
    let levels = [Level::Initial, Level::ZeroRtt, Level::Handshake].into_iter();
    let frames = [(ReceiveTs, ONE_STAMP), (OneWayDelay, "34 00 00 00 00 00")];
    for (level, (format, frame)) in levels.flat_map(|level| frames.map(|frame| (level, frame))) {
        let rig = Rig::without_daemon();
        let server = Setup::server(&rig).format(format);
        let first = Pair::with(&rig, Setup::client(&rig).stock(), server).await;
        first.download(10).await;
        first.client.tap.inject(level, hex(frame));
        let (up, _) = first.client.dial((rig.server.v4, PORT)).into_0rtt().ok().unwrap();
        up.send_datagram(vec![0; 100].into()).unwrap();
        let Err(ConnectionError::TransportError(error)) = first.server.accept().await else {
            panic!("the server took the frame at {level:?}");
        };
        assert_eq!(error.code, Code::PROTOCOL_VIOLATION, "{level:?}");
    }
}

#[tokio::test]
async fn a_parameter_out_of_range() {
    for (parameter, value, reason) in
        [("9fed5312 01 00", 21, "above 20"), ("8000ebd9 01 01", 4, "above 3")]
    {
        let rig = Rig::without_daemon();
        let client = sharing(Setup::client(&rig)).build(&rig.client);
        let server = sharing(Setup::server(&rig)).build(&rig.server);
        client.tap.tamper(move |_, payload| {
            let found = payload.windows(6).position(|window| window == hex(parameter));
            found.map(|start| payload[start + 5] = value).is_some()
        });
        let (up, down) = tokio::join!(client.dial((rig.server.v4, PORT)), server.accept());
        assert!(down.is_err());
        assert_closed(up.unwrap_err(), Code::TRANSPORT_PARAMETER_ERROR, reason);
    }
}

#[tokio::test]
async fn the_wrong_kind_of_ack() {
    let (violation, encoding) = (Code::PROTOCOL_VIOLATION, Code::FRAME_ENCODING_ERROR);
    for (client, server, frames, code, reason) in [
        (OneWayDelay, OneWayDelay, "02 00 00 00 00", violation, "a plain ACK"),
        (OneWayDelay, OneWayDelay, "03 00 00 00 00 000000", violation, "a plain ACK"),
        (OneWayDelay, OneWayDelay, "34 00 00 00 00", encoding, "cut short"),
        (OneWayDelay, OneWayDelay, "34 00 ffffffffffffffff 00 00 00", encoding, "exceeds"),
        (OneWayDelay, OneWayDelay, ONE_STAMP, violation, "not negotiated"),
        (ReceiveTs, OneWayDelay, "34 00 00 00 00 00", violation, "not negotiated"),
        (ReceiveTs, ReceiveTs, "35 00 00 00 00 00 000000", violation, "not negotiated"),
        (ReceiveTs, ReceiveTs, "83178309 00 00 00 00 00 00", violation, "multipath"),
        (InPlace, InPlace, "02 00 00 00 00", encoding, "cut short"),
        (InPlace, InPlace, "02 00 00 00 00  01 01 01 0a", encoding, "below packet 0"),
        (InPlace, InPlace, "02 02 00 00 02  01 00 03 0a 01 01", violation, "more timestamps"),
        (InPlace, InPlace, ONE_STAMP, violation, "not negotiated"),
    ] {
        let (rig, cipher) = (Rig::without_daemon(), Cipher::default());
        let client = Setup::client(&rig).format(client).cipher(cipher);
        let pair = Pair::with(&rig, client, strict(Setup::server(&rig).format(server))).await;
        pair.download(10).await;
        cipher.inject(hex(frames));
        pair.up.send_datagram(vec![0; 100].into()).unwrap();
        assert_closed(pair.up.closed().await, code, reason);
    }
}

#[tokio::test]
async fn on_a_multipath_connection() {
    let on_path =
        |frames: &str| frames.replace("83178307", "83178309 00").replace("83178308", "8317830a 00");
    let huge_id =
        ("83178309 ffffffffffffffff 00 00 00 00 00", Code::FRAME_ENCODING_ERROR, "path id");
    for (frames, code, reason) in CASES.into_iter().chain([huge_id]) {
        let (rig, cipher) = (Rig::without_daemon(), Cipher::default());
        let client = Setup::client(&rig).cipher(cipher).build_noq(&rig.client, true);
        let server = strict(Setup::server(&rig).format(ReceiveTs)).build_noq(&rig.server, true);
        let (up, down) = tokio::join!(
            quic::noq::dial(&client, (rig.server.v4, PORT)),
            quic::noq::accept(&server)
        );
        quic::noq::transfer(&down, &up, 10).await;
        cipher.inject(hex(&on_path(frames)));
        up.send_datagram(vec![0; 100].into()).unwrap();
        let noq::ConnectionError::ConnectionClosed(close) = up.closed().await else {
            panic!("{frames}")
        };
        assert_eq!(u64::from(close.error_code), u64::from(code), "{close}");
        assert!(String::from_utf8_lossy(&close.reason).contains(reason), "{close}");
    }
}

const BDP: &str = "8000ebd9 01 01 01 04 c0000201";
const DATA: &str = "8051a7d1 00 00";
const RECALL: &str = "8051a7d2 01 3f 00 01 ee";

fn sharing(setup: Setup) -> Setup {
    setup.config(|config| {
        config
            .enable_bdp(EnableBdp::ReceiveAndReturn)
            .congestion_data(Roles::CONSUME | Roles::CONSIDER)
    })
}

#[tokio::test]
async fn bad_path_data() {
    let (violation, encoding) = (Code::PROTOCOL_VIOLATION, Code::FRAME_ENCODING_ERROR);
    for (on, frames, code, reason) in [
        (false, BDP, violation, "not negotiated"),
        (false, DATA, violation, "not negotiated"),
        (false, RECALL, violation, "not negotiated"),
        (true, "8000ebd9 01 01 01 03 c00002", encoding, "neither 4 nor 16"),
        (true, "8051a7d1 ffffffffffffffff", encoding, "cut short"),
        (true, "8051a7d2 01 3f 00 00", encoding, "tag is empty"),
        (true, "8051a7d1 01 40cd0105 01ee  01 40cd0106", violation, "two values"),
    ] {
        let rig = Rig::without_daemon();
        let server = if on { sharing(Setup::server(&rig)) } else { Setup::server(&rig) };
        let pair = Pair::with(&rig, sharing(Setup::client(&rig)), server).await;
        pair.download(10).await;
        assert_closed(offend(&pair.client, &pair.up, frames).await, code, reason);
    }
}

#[tokio::test]
async fn path_data_in_the_handshake() {
    for (level, frames) in
        [(Level::Initial, DATA), (Level::Handshake, RECALL), (Level::Handshake, BDP)]
    {
        let rig = Rig::without_daemon();
        let client = sharing(Setup::client(&rig)).build(&rig.client);
        let server = sharing(Setup::server(&rig)).build(&rig.server);
        client.tap.inject(level, hex(frames));
        let _dialling = client.dial((rig.server.v4, PORT));
        let Err(ConnectionError::TransportError(error)) = server.accept().await else {
            panic!("{frames}")
        };
        assert_eq!(error.code, Code::PROTOCOL_VIOLATION);
    }
}
