#[path = "cases.rs"]
mod cases;

use std::future::poll_fn;
use std::io::IoSliceMut;
use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};
use noq as stack;
use noq::udp::RecvMeta;
use quicstamp_quic::noq::{Binding, HandshakeData};
use quicstamp_tests::quic::{ALPN, client_tls, server_tls};

use self::cases::{KINDS, Kind, Maker, connect};

type Socket = Box<dyn noq::AsyncUdpSocket>;

#[tokio::test]
async fn a_read_that_fails_ends_the_endpoint() {
    for kind in KINDS {
        assert!(cases::ends_when_a_read_fails(kind).await, "{kind:?}");
    }
}

#[tokio::test]
async fn a_failure_of_tls_has_its_cause() {
    for kind in KINDS {
        let noq::ConnectionError::TransportError(error) = cases::misnamed(kind).await else {
            panic!("{kind:?} has another error");
        };
        let cause = error.crypto.unwrap();
        assert!(matches!(cause.downcast_ref(), Some(rustls::Error::InvalidCertificate(_))));
    }
}

#[tokio::test]
async fn by_default_handshake_data_has_the_bindings_type() {
    let [near, far] = [(); 2].map(|()| Maker(Some(Binding::default())));
    let (server, client) = (far.endpoint(Some(far.server(server_tls()))), near.endpoint(None));
    let (_up, down) = connect(&client, near.client(client_tls()), &server).await;
    let data = down.handshake_data().unwrap().downcast::<HandshakeData>().unwrap();
    assert_eq!(data.protocol.as_deref(), Some(ALPN));
}

#[tokio::test]
async fn handshake_data_names_the_key_exchange() {
    let mut groups = Vec::new();
    for kind in KINDS {
        let (_endpoints, up, _down) = cases::pair(kind, kind).await;
        let data = up.handshake_data().unwrap().downcast::<noq::crypto::rustls::HandshakeData>();
        groups.push(data.unwrap().negotiated_key_exchange_group.unwrap());
    }
    assert_eq!(groups[0], groups[1]);
}

#[tokio::test]
async fn a_read_names_the_device_and_the_time_that_the_application_asked_for() {
    let read = async |kind: Kind| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        let (address, mut socket) = (socket.local_addr().unwrap(), Maker::new(kind).socket(socket));
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"hello", address).unwrap();
        let (mut buffer, mut meta) = ([0; 100], [RecvMeta::default()]);
        let buffers = &mut [IoSliceMut::new(&mut buffer)];
        poll_fn(|context| socket.poll_recv(context, buffers, &mut meta)).await.unwrap();
        let [meta] = meta;
        (
            meta.len,
            meta.stride,
            meta.dst_ip,
            meta.interface_index.unwrap(),
            meta.timestamp.is_some(),
        )
    };
    assert_eq!(read(Kind::Plain).await, read(Kind::Binding).await);
}
