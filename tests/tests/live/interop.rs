//! Other people's stacks, which do not know the extension, against a server on the binding.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use quicstamp_quic::Timestamps;
use quicstamp_tests::quic::Setup;
use quicstamp_tests::{Rig, built, hex, tool, until};

#[test]
fn aioquic_uploads_to_serve() {
    let rig = Rig::with_daemon();
    let _serve = rig.serve(&[]);

    let mut client = Command::new(tool("PYTHON"));
    client.args([
        "-c",
        include_str!("../../interop/aioquic_upload.py"),
        &rig.server.v4.to_string(),
        "4433",
        "3000000",
    ]);
    assert_eq!(Rig::run(&rig.client, &mut client).unwrap(), "acknowledged 3000000\n");
    assert!(rig.status().counters.stamped > 2000);
}

#[tokio::test]
async fn ngtcp2_posts_a_file_and_gets_a_response() {
    let rig = Rig::with_daemon();
    let body: Vec<_> = (0..1_000_000_u32).map(|index| (index % 251) as u8).collect();
    fs::write(rig.path("request"), &body).unwrap();
    let server = Setup::server(&rig).build(&rig.server);

    let mut client = Command::new("gtlsclient");
    client
        .args(["--quiet", "--exit-on-all-streams-close", "--http-method=POST", "--data"])
        .arg(rig.path("request"));
    client.arg("--download").arg(rig.path("")).args([
        &rig.server.v4.to_string(),
        "4433",
        "https://localhost/response",
    ]);
    let mut client =
        rig.client.namespace.spawn(&mut client).expect("this needs Debian's ngtcp2-client");

    // The least of HTTP/3: a control stream with SETTINGS, then HEADERS with status 200, and DATA.
    let connection = server.accept().await.unwrap();
    let mut control = connection.open_uni().await.unwrap();
    control.write_all(&hex("00 0400")).await.unwrap();
    let (mut response, mut request) = connection.accept_bi().await.unwrap();
    assert!(request.read_to_end(2 << 20).await.unwrap().ends_with(&body));
    let length = (0x8000_0000 | body.len() as u32).to_be_bytes();
    response.write_all(&[&hex("01 03 0000d9  00"), &length[..], &body].concat()).await.unwrap();
    response.finish().unwrap();

    until("the client has exited", || client.0.try_wait().unwrap().is_some()).await;
    assert!(fs::read(rig.path("response")).unwrap() == body);
    assert_eq!(connection.timestamp_stats().unwrap().timestamps_sent, 0);
    assert!(rig.status().counters.stamped > 600);
}

#[test]
fn ngtcp2_gets_a_page_from_the_h3_example() {
    let rig = Rig::with_daemon();
    let mut server = Command::new(built("examples/http3"));
    server.arg("[::]:4433").env("QUICSTAMP_SOCKET", rig.socket()).stdout(Stdio::piped());
    let mut server = rig.server.namespace.spawn(&mut server).unwrap();
    BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();

    let mut client = Command::new("gtlsclient");
    client.args(["--quiet", "--exit-on-all-streams-close", "--download"]).arg(rig.path(""));
    Rig::run(
        &rig.client,
        client.args([&rig.server.v4.to_string(), "4433", "https://localhost/page"]),
    )
    .unwrap();
    let page = fs::read_to_string(rig.path("page")).unwrap();
    assert_eq!(page, "you have asked for no stamps\n");
}
