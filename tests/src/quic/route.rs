//! A long path from a client to a server, through a relay on the server's host.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use quicstamp_quic::Rate;
use quicstamp_quic::resume::{PathSharing, Resumption};
use quicstamp_testbed::Relay;

use super::End;
use crate::Rig;
use crate::udp::PORT;

pub struct Route(pub Relay);

impl Route {
    /// The server sees the client at 127.0.0.`host`.
    pub fn new(rig: &Rig, host: u8, megabits: u64, rtt: Duration) -> Self {
        let front = Rig::bind(&rig.server, (rig.server.v4, 0));
        let back = Rig::bind(&rig.server, (Ipv4Addr::new(127, 0, 0, host), 0));
        let (server, rate) =
            ((Ipv4Addr::LOCALHOST, PORT).into(), Rate::from_bps(megabits * 1_000_000));
        Self(Relay::start(front, back, server, rate, rtt).unwrap())
    }

    /// Downloads on a new connection. The time is from the first packet to the last byte.
    pub async fn download(&self, client: &End, server: &End, len: usize) -> (Duration, Resumption) {
        let start = Instant::now();
        let receive = async {
            let up = client.dial(self.0.address).await.unwrap();
            super::receive_stream(&up, len).await;
            (start.elapsed(), up)
        };
        let send = async {
            let down = server.accept().await.unwrap();
            super::send_stream(&down, len).await;
            down.resumption().unwrap_or_default()
        };
        let ((time, _), resumption) = tokio::join!(receive, send);
        (time, resumption)
    }
}
