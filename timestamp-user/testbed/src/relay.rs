//! A long path, emulated in user space. Not every kernel has netem.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::{Deref, DerefMut, Range};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use quicstamp_proto::Rate;
use rustix::net::sockopt;

use crate::{Capacity, Link, Path, Usage};

/// So that no burst is lost ahead of the link.
const BUFFER: usize = 8 << 20;

/// A [`Path`] whose time is running.
#[derive(Debug)]
pub struct LivePath {
    path: Path,
    /// From when its times count.
    pub start: Instant,
    /// By flow.
    clients: Vec<SocketAddr>,
}

impl LivePath {
    /// Starts its time.
    pub fn new(path: Path) -> Arc<Mutex<Self>> {
        Arc::new(Self { path, start: Instant::now(), clients: Vec::new() }.into())
    }

    /// Gives both directions `rate` from now on, and a queue of one RTT.
    fn set_rate(&mut self, rate: Rate) {
        let Path { up, down, rtt, .. } = &mut self.path;
        for link in [&mut up.link, &mut down.link] {
            link.capacity = link.capacity.clone().then(self.start.elapsed(), rate);
            link.queue = rate.bytes_in(*rtt) + 1500;
        }
    }
}

impl Deref for LivePath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl DerefMut for LivePath {
    fn deref_mut(&mut self) -> &mut Path {
        &mut self.path
    }
}

/// Forwards one client's datagrams over a [`Path`] to a server and back. It stops when the last
/// relay on the path is dropped.
#[derive(Debug)]
pub struct Relay {
    /// Where the client is to connect.
    pub address: SocketAddr,
    path: Arc<Mutex<LivePath>>,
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
        let path = LivePath::new(Path::new(Link::new(Capacity::steady(rate), 0), rtt));
        path.lock().unwrap_or_else(PoisonError::into_inner).set_rate(rate);
        Self::on(path, front, back, server)
    }

    /// As the next flow of a path that others may share.
    pub fn on(
        path: Arc<Mutex<LivePath>>,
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
    pub fn path(&self) -> MutexGuard<'_, LivePath> {
        self.path.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the rate, and with it the queue's size.
    pub fn set_rate(&self, rate: Rate) {
        self.path().set_rate(rate);
    }

    /// What the link towards the server has counted.
    pub fn usage(&self, span: Range<Duration>) -> Usage {
        self.path().up.link.usage(span)
    }
}

/// Without a `server`, this is the way back.
fn forward(
    from: UdpSocket,
    to: UdpSocket,
    (flow, server): (usize, Option<SocketAddr>),
    path: Weak<Mutex<LivePath>>,
) -> io::Result<()> {
    from.set_read_timeout(Some(Duration::from_millis(100)))?;
    sockopt::set_socket_recv_buffer_size_force(&from, BUFFER)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&from, BUFFER))?;
    let (line, end_of_line) = mpsc::channel();
    thread::spawn(move || deliver(&end_of_line, &to));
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
            let now = path.start.elapsed();
            if let Some(passage) = path.carry(now, (flow, server.is_some()), len) {
                let datagram = (buffer[..len].into(), server.unwrap_or(path.clients[flow]));
                let _ = line.send((path.start + passage.arrived, datagram));
            }
        }
    });
    Ok(())
}

/// Sends each datagram when it is due, which need not be in the order given.
fn deliver(line: &Receiver<(Instant, (Vec<u8>, SocketAddr))>, to: &UdpSocket) {
    let mut waiting = BTreeMap::new();
    for number in 0_u64.. {
        let now = Instant::now();
        while let Some(first) = waiting.first_entry().filter(|first| *first.key() <= (now, number))
        {
            let (datagram, destination): (Vec<u8>, SocketAddr) = first.remove();
            let _ = to.send_to(&datagram, destination);
        }
        let next =
            waiting.keys().next().map(|&(due, _)| due.saturating_duration_since(Instant::now()));
        match (line.recv_timeout(next.unwrap_or(Duration::MAX)), next) {
            (Ok((due, datagram)), _) => drop(waiting.insert((due, number), datagram)),
            (Err(RecvTimeoutError::Timeout), _) => {}
            (Err(RecvTimeoutError::Disconnected), Some(wait)) => thread::sleep(wait),
            (Err(RecvTimeoutError::Disconnected), None) => return,
        }
    }
}
