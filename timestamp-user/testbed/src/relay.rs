//! A long path, emulated in user space. Not every kernel has netem.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use quicstamp_proto::Rate;
use rustix::net::sockopt;

use crate::{Capacity, Link, Usage};

/// So that no burst is lost ahead of the link.
const BUFFER: usize = 8 << 20;

/// What lies between some clients and their servers.
#[derive(Debug)]
#[non_exhaustive]
pub struct Path {
    /// Towards the servers.
    pub up: Link,
    /// Towards the clients.
    pub down: Link,
    /// Without queues. Each direction has half.
    pub rtt: Duration,
    /// A further delay towards the clients, by the time. Datagrams stay in order.
    pub down_delay: fn(Duration) -> Duration,
    /// The share of the datagrams towards the clients that is lost.
    pub down_loss: f64,
    /// Longer datagrams are dropped, and nobody is told.
    pub mtu: usize,
    /// From when the links' times count.
    pub start: Instant,
    /// By flow.
    clients: Vec<SocketAddr>,
    random: fastrand::Rng,
}

impl Path {
    /// A path whose way back has no bottleneck.
    pub fn new(up: Link, rtt: Duration) -> Self {
        Self {
            up,
            down: Link::new(Capacity::steady(Rate::from_bps(100_000_000_000)), u64::MAX),
            rtt,
            down_delay: |_| Duration::ZERO,
            down_loss: 0.0,
            mtu: usize::MAX,
            start: Instant::now(),
            clients: Vec::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// Gives both directions `rate` from now on, and a queue of one RTT.
    fn set_rate(&mut self, rate: Rate) {
        for link in [&mut self.up, &mut self.down] {
            link.capacity = link.capacity.clone().then(self.start.elapsed(), rate);
            link.queue = rate.bytes_in(self.rtt) + 1500;
        }
    }

    /// When a datagram comes out at the far end, if it does.
    fn carry(&mut self, flow: usize, is_up: bool, len: usize) -> Option<Instant> {
        if len > self.mtu || (!is_up && self.random.f64() < self.down_loss) {
            return None;
        }
        let now = self.start.elapsed();
        let left = match is_up {
            true => self.up.offer(now, flow, len)?,
            false => self.down.offer(now, flow, len)? + (self.down_delay)(now),
        };
        Some(self.start + left + self.rtt / 2)
    }
}

/// Forwards one client's datagrams over a [`Path`] to a server and back. It stops when the last
/// relay on the path is dropped.
#[derive(Debug)]
pub struct Relay {
    /// Where the client is to connect.
    pub address: SocketAddr,
    path: Arc<Mutex<Path>>,
}

impl Relay {
    /// On a path with `rate` and a queue of one RTT in each direction. The client sends to `front`,
    /// and `server` sees it as `back`.
    pub fn start(
        front: UdpSocket,
        back: UdpSocket,
        server: SocketAddr,
        rate: Rate,
        rtt: Duration,
    ) -> io::Result<Self> {
        let mut path = Path::new(Link::new(Capacity::steady(rate), 0), rtt);
        path.set_rate(rate);
        Self::on(Arc::new(path.into()), front, back, server)
    }

    /// As the next flow of a path that others may share.
    pub fn on(
        path: Arc<Mutex<Path>>,
        front: UdpSocket,
        back: UdpSocket,
        server: SocketAddr,
    ) -> io::Result<Self> {
        let relay = Self { address: front.local_addr()?, path };
        let flow = {
            let clients = &mut relay.path().clients;
            clients.push(relay.address);
            clients.len() - 1
        };
        let path = Arc::downgrade(&relay.path);
        forward(front.try_clone()?, back.try_clone()?, (flow, Some(server)), path.clone())?;
        forward(back, front, (flow, None), path)?;
        Ok(relay)
    }

    /// Nothing passes while this is held.
    pub fn path(&self) -> MutexGuard<'_, Path> {
        self.path.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the rate, and with it the queue's size.
    pub fn set_rate(&self, rate: Rate) {
        self.path().set_rate(rate);
    }

    /// What the link towards the server has counted.
    pub fn usage(&self, span: Range<Duration>) -> Usage {
        self.path().up.usage(span)
    }
}

/// Without a `server`, this is the way back.
fn forward(
    from: UdpSocket,
    to: UdpSocket,
    (flow, server): (usize, Option<SocketAddr>),
    path: Weak<Mutex<Path>>,
) -> io::Result<()> {
    from.set_read_timeout(Some(Duration::from_millis(100)))?;
    sockopt::set_socket_recv_buffer_size_force(&from, BUFFER)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&from, BUFFER))?;
    let (line, end_of_line) = mpsc::channel::<(Instant, Vec<u8>, SocketAddr)>();
    thread::spawn(move || {
        for (due, datagram, destination) in end_of_line {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.send_to(&datagram, destination);
        }
    });
    thread::spawn(move || {
        let mut buffer = [0; 2048];
        while let (received, Some(path)) = (from.recv_from(&mut buffer), path.upgrade()) {
            let Ok((len, source)) = received else {
                continue;
            };
            let mut path = path.lock().unwrap_or_else(PoisonError::into_inner);
            if server.is_some() {
                path.clients[flow] = source;
            }
            if let Some(due) = path.carry(flow, server.is_some(), len) {
                let _ =
                    line.send((due, buffer[..len].into(), server.unwrap_or(path.clients[flow])));
            }
        }
    });
    Ok(())
}
