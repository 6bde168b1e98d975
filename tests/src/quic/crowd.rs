//! Many connections from one end to another, each with its own audit.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use quicstamp_client::Source;
use quicstamp_quic::{Feed, Timestamps};
use quinn::Connection;
use tokio::time::{Instant, sleep, sleep_until};

use super::{End, drain};

pub struct Crowd<'a> {
    client: &'a End,
    server: &'a End,
    /// By the number of the client's session.
    members: Vec<(usize, Connection, Feed)>,
    _accepted: Vec<Connection>,
}

/// Of ack-eliciting packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub sent: usize,
    pub arrived: usize,
    /// Those whose XDP stamp came back.
    pub stamped: usize,
    pub wrong: usize,
}

impl<'a> Crowd<'a> {
    pub async fn gather(
        client: &'a End,
        server: &'a End,
        address: SocketAddr,
        count: usize,
    ) -> Self {
        let mut pairs = Vec::new();
        for _ in 0..count {
            let (up, down) = tokio::join!(client.dial(address), server.accept());
            pairs.push((client.tap.sessions(), up.unwrap(), down.unwrap()));
        }
        // Once the handshakes have died down, the log and the feeds begin at the same packet.
        while !client.tap.take_sent().is_empty() {
            sleep(Duration::from_millis(50)).await;
        }
        let (members, _accepted) = pairs
            .into_iter()
            .map(|(session, up, down)| {
                let feed = up.feed(1 << 20).unwrap();
                ((session, up, feed), down)
            })
            .unzip();
        Self { client, server, members, _accepted }
    }

    /// Sends so many packets at `per_second`, a `burst` of full ones from each connection in turn.
    pub async fn chatter(&self, packets: u32, per_second: u32, burst: u32) {
        static ZEROS: [u8; 9000] = [0; _];
        let start = Instant::now();
        for (count, member) in (0..packets).step_by(burst as usize).zip(self.members.iter().cycle())
        {
            let due = start + Duration::from_secs(count.into()) / per_second;
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let payload = Bytes::from_static(&ZEROS[..member.1.max_datagram_size().unwrap()]);
            (0..burst).for_each(|_| member.1.send_datagram(payload.clone()).unwrap());
        }
    }

    fn received(&self) -> usize {
        self.members.iter().map(|member| member.1.stats().udp_rx.datagrams as usize).sum()
    }

    /// Waits for the last ACKs, and adds to `tally`.
    pub async fn disperse(self, tally: &mut Tally) {
        let mut quiet = usize::MAX;
        while std::mem::replace(&mut quiet, self.received()) != quiet {
            sleep(Duration::from_millis(200)).await;
        }
        let mut sent = HashMap::<_, Vec<_>>::new();
        self.client
            .tap
            .take_sent()
            .into_iter()
            .for_each(|packet| sent.entry(packet.session).or_default().push(packet));
        for (session, _, mut feed) in self.members {
            let samples =
                drain(&mut feed).into_iter().map(|sample| (sample.packet_number, sample)).collect();
            let report =
                self.server.witness.judge(sent.get(&session).map_or(&[], Vec::as_slice), &samples);
            tally.sent += report.sent;
            tally.arrived += report.stamped.len() + report.unstamped.len();
            tally.stamped += report.from_source(Source::Xdp);
            tally.wrong += report.wrong;
        }
        self.client.witness.forget();
        self.server.witness.forget();
        self.server.tap.take_sent();
    }
}
