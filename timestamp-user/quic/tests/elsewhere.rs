//! A program on aws-lc-rs, on a system other than Linux. `cargo xtask test` builds it so.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use quicstamp_quic::client::{Datagram, Monotonic, Source, Stamp, StampedSocket};
use quicstamp_quic::{Config, Obstacle, Timestamps};

/// Both builders panic unless rustls has exactly one provider.
#[expect(deprecated, reason = "programs call these, and they are what must not panic")]
fn tls() -> (rustls::ServerConfig, rustls::ClientConfig) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let server = rustls::ServerConfig::builder().with_no_client_auth();
    (
        server.with_single_cert(vec![made.cert.into()], made.signing_key.into()).unwrap(),
        rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth(),
    )
}

macro_rules! a_sender_reads_stamps_and_only_a_source_gives_them {
    ($stack:ident) => {
        #[tokio::test]
        async fn $stack() {
            use quicstamp_quic::$stack::Binding;

            let is_linux = StampedSocket::IS_SUPPORTED;
            assert!(!is_linux, "this needs --cfg quicstamp_portable; run `cargo xtask test`");
            let source = |_: &Datagram<'_>| Some(Stamp::new(Monotonic::now(), Source::Application));
            let receiver = Binding::new(Config::default().source(Arc::new(source)));
            let (sender, (server_tls, client_tls)) = (Binding::default(), tls());
            let endpoint = |binding: &Binding, server| {
                let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
                binding.endpoint(Default::default(), server, socket).unwrap()
            };
            let crypto = receiver.server_crypto(server_tls).unwrap();
            let server = endpoint(&receiver, Some($stack::ServerConfig::with_crypto(crypto)));
            let client = endpoint(&sender, None);
            let config = $stack::ClientConfig::new(sender.client_crypto(client_tls).unwrap());
            let dial = client.connect_with(config, server.local_addr().unwrap(), "localhost");
            let accept = async { server.accept().await.unwrap().await };
            let (up, down) = tokio::join!(dial.unwrap(), accept);
            let (up, down) = (up.unwrap(), down.unwrap());

            let (mut feed, mut silent) = (up.feed(1000).unwrap(), down.feed(1000).unwrap());
            let echoes = async {
                for _ in 0..50 {
                    for (from, to) in [(&up, &down), (&down, &up)] {
                        let size = from.max_datagram_size().unwrap();
                        from.send_datagram(vec![7; size].into()).unwrap();
                        assert_eq!(to.read_datagram().await.unwrap().len(), size);
                    }
                }
                // Beside the largest datagrams, the last 32 stamps may stay behind.
                for _ in 32..50 {
                    feed.next().await.unwrap();
                }
            };
            tokio::time::timeout(Duration::from_secs(60), echoes).await.unwrap();
            assert_eq!(up.timestamp_stats().unwrap().implausible, 0);
            assert!(silent.try_next().is_none() && sender.listener().is_none());
            assert_eq!(up.stamp_obstacle(), Some(Obstacle::NoSource));
            assert_eq!(down.stamp_obstacle(), None);
        }
    };
}

a_sender_reads_stamps_and_only_a_source_gives_them!(quinn);
a_sender_reads_stamps_and_only_a_source_gives_them!(noq);
