//! The application. It is compiled once for each stack.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use futures_util::future::{join, select, try_join, try_join3};
use quicstamp_quic::Timestamps;

use super::stack::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use super::stack::{
    AsyncTimer, ClientConfig, Connection, Endpoint, EndpointConfig, Runtime, ServerConfig,
};
use super::{Binding, BoxedSocket};
use crate::clock::{Clock, Task, Timer};
use crate::wire::{self, Intake, Socket, Wire};
use crate::{Case, Outcome, Size, tls};

/// A run that has not ended by then never will.
const LIMIT: Duration = Duration::from_secs(300);

pub(crate) fn run(case: &Case, is_bound: bool, luck: u64) -> Outcome {
    let (clock, wire) = (Clock::new(), Wire::new(case, luck));
    let errors = vec!["the application did not end".into()];
    let outcome = Mutex::new(Outcome { errors, ..Outcome::default() });
    let run = Arc::new(Run { case: case.clone(), clock: clock.clone(), wire, outcome });
    let main = run.clone();
    clock.run(LIMIT, async move {
        let error = main.main(is_bound, luck).await.err();
        main.outcome.lock().unwrap().errors = Vec::from_iter(error.map(|error| error.to_string()));
    });
    let mut outcome = run.outcome.lock().unwrap().clone();
    for (direction, packets) in outcome.directions.iter_mut().zip(run.wire.lock().unwrap().packets)
    {
        direction.packets = packets;
    }
    outcome
}

struct Run {
    case: Case,
    clock: Clock,
    wire: Arc<Mutex<Wire>>,
    outcome: Mutex<Outcome>,
}

impl Run {
    fn endpoint(&self, end: usize, is_bound: bool, luck: u64) -> Result<(Endpoint, ClientConfig)> {
        let (binding, mut runtime) = (Binding::default(), Arc::new(self.clock.clone()) as _);
        let (server, client): (_, _);
        let mut intake: Intake = Box::new(|_, _| ());
        if is_bound {
            (server, client) =
                (binding.server_crypto(tls::server())?, binding.client_crypto(tls::client())?);
            runtime = binding.runtime_on(runtime);
            intake = Box::new(move |datagram, stamp| binding.simulate_arrival(datagram, stamp));
        } else {
            server = Arc::new(QuicServerConfig::try_from(tls::server())?);
            client = Arc::new(QuicClientConfig::try_from(tls::client())?);
        }
        let (wire, clock, segments) = (self.wire.clone(), self.clock.clone(), self.case.segments);
        let socket = Socket { end, segments, wire, clock, intake: intake.into() };
        let mut config = EndpointConfig::default();
        config.rng_seed(Some([2 * luck as u8 + end as u8; 32]));
        let (server, socket) = (Some(ServerConfig::with_crypto(server)), super::boxed(socket));
        let endpoint = Endpoint::new_with_abstract_socket(config, server, socket, runtime)?;
        Ok((endpoint, ClientConfig::new(client)))
    }

    async fn main(&self, is_bound: bool, luck: u64) -> Result<()> {
        let (client, config) = self.endpoint(0, is_bound, luck)?;
        let (server, _) = self.endpoint(1, is_bound, luck)?;
        let dial = async { Ok(client.connect_with(config, wire::address(1), "localhost")?.await?) };
        let answer = async { anyhow::Ok(server.accept().await.context("no client")?.await?) };
        let ends: [Connection; 2] = try_join(dial, answer).await?.into();
        let _feeds = ends.each_ref().map(|end| end.feed(1));

        let start = self.clock.now() + self.case.pause;
        let direction = |end: usize| {
            try_join3(
                self.write(end, &ends[end], start),
                self.read(end, &ends[1 - end], start),
                self.send(end, &ends[end], start),
            )
        };
        let work = async {
            try_join(direction(0), direction(1)).await?;
            // Datagrams may still wait for the congestion window.
            let mut arrived = None;
            while arrived.replace(self.datagrams_arrived()) != Some(self.datagrams_arrived()) {
                let quiet = Duration::from_secs(1) + 4 * (self.case.rtt + self.case.queue);
                self.clock.sleep_until(self.clock.now() + quiet).await;
            }
            Ok(())
        };
        let receive = async {
            let (up, down) = join(self.receive(0, &ends[1]), self.receive(1, &ends[0])).await;
            up.and(down)
        };
        select(Box::pin(work), Box::pin(receive)).await.factor_first().0?;

        for (end, stats) in ends.iter().filter_map(Timestamps::timestamp_stats).enumerate() {
            ensure!(stats.implausible == 0, "a stamp was implausible");
            ensure!(ends[end].stamp_obstacle().is_none(), "{:?}", ends[end].stamp_obstacle());
            self.outcome.lock().unwrap().directions[1 - end].stamped =
                (stats.packets_received, stats.timestamps_sent);
        }
        Ok(())
    }

    fn datagrams_arrived(&self) -> usize {
        self.outcome.lock().unwrap().directions.iter().map(|one| one.latencies.len()).sum()
    }

    /// Waits for the time of the `index`th of `count` events.
    async fn pace(&self, start: Duration, index: u32, count: u32) {
        self.clock.sleep_until(start + self.case.duration * index / count).await;
    }

    async fn write(&self, end: usize, connection: &Connection, start: Duration) -> Result<()> {
        if let Some(plan) = self.case.mixes[end].stream {
            let mut stream = connection.open_uni().await?;
            for (index, part) in (0..).zip(content(plan.len * plan.count as usize).chunks(plan.len))
            {
                self.pace(start, index, plan.count).await;
                stream.write_all(part).await?;
            }
            stream.finish()?;
        }
        Ok(())
    }

    async fn read(&self, end: usize, connection: &Connection, start: Duration) -> Result<()> {
        if let Some(plan) = self.case.mixes[end].stream {
            let read = connection.accept_uni().await?.read_to_end(usize::MAX).await?;
            ensure!(read == content(plan.len * plan.count as usize), "a stream was altered");
            self.outcome.lock().unwrap().directions[end].stream_time = self.clock.now() - start;
        }
        Ok(())
    }

    async fn send(&self, end: usize, connection: &Connection, start: Duration) -> Result<()> {
        let Some(plan) = self.case.mixes[end].datagrams else {
            return Ok(());
        };
        let mut random = fastrand::Rng::with_seed(0);
        for index in 0..plan.count {
            self.pace(start, index, plan.count).await;
            for _ in 0..plan.burst {
                let max = connection.max_datagram_size().context("no datagrams are allowed")?;
                let mut datagram = content(plan.size.bytes(max, &mut random));
                let now = self.clock.now().as_nanos() as u64;
                datagram[..Size::LEAST].copy_from_slice(&now.to_le_bytes());
                connection.send_datagram(datagram.into())?;
                self.outcome.lock().unwrap().directions[end].datagrams += 1;
            }
        }
        Ok(())
    }

    async fn receive(&self, end: usize, connection: &Connection) -> Result<()> {
        loop {
            let datagram = connection.read_datagram().await?;
            let (sent, rest) = datagram.split_first_chunk().context("a datagram was cut")?;
            ensure!(*rest == content(datagram.len())[Size::LEAST..], "a datagram was altered");
            let latency = self.clock.now() - Duration::from_nanos(u64::from_le_bytes(*sent));
            self.outcome.lock().unwrap().directions[end].latencies.push(latency);
        }
    }
}

/// Has no zeros, which is what a reserve holds.
fn content(len: usize) -> Vec<u8> {
    let mut content = Vec::from_iter(1..=251).repeat(len / 251 + 1);
    content.truncate(len);
    content
}

impl Runtime for Clock {
    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(self.timer(deadline))
    }

    fn spawn(&self, task: Task) {
        Self::spawn(self, task);
    }

    fn wrap_udp_socket(&self, _: std::net::UdpSocket) -> std::io::Result<BoxedSocket> {
        Err(std::io::ErrorKind::Unsupported.into())
    }

    fn now(&self) -> Instant {
        self.instant()
    }
}

impl AsyncTimer for Timer {
    fn reset(mut self: Pin<&mut Self>, deadline: Instant) {
        *self = self.clock.timer(deadline);
    }

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        Future::poll(self, context)
    }
}
