//! A long path, emulated in user space. Not every kernel has netem.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use quicstamp_proto::Rate;

/// The UDP and IPv4 headers.
const OVERHEAD: u64 = 28;

#[derive(Debug)]
struct State {
    rate: Rate,
    rtt: Duration,
    mtu: usize,
    client: SocketAddr,
}

/// Forwards one client's datagrams to a server and back. Each direction has a rate, half the RTT,
/// and a queue of one RTT that drops at its tail. It stops when it is dropped.
#[derive(Debug)]
pub struct Relay {
    /// Where the client is to connect.
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Relay {
    /// The client sends to `front`, and `server` sees it as `back`.
    pub fn start(
        front: UdpSocket,
        back: UdpSocket,
        server: SocketAddr,
        rate: Rate,
        rtt: Duration,
    ) -> io::Result<Self> {
        let address = front.local_addr()?;
        let state = Arc::new(Mutex::new(State { rate, rtt, mtu: usize::MAX, client: address }));
        forward(front.try_clone()?, back.try_clone()?, Some(server), Arc::downgrade(&state))?;
        forward(back, front, None, Arc::downgrade(&state))?;
        Ok(Self { address, state })
    }

    /// Changes the rate, and with it the queue's size.
    pub fn set_rate(&self, rate: Rate) {
        lock(&self.state).rate = rate;
    }

    /// Drops each datagram of more than `mtu` bytes from now on, and tells nobody.
    pub fn set_mtu(&self, mtu: usize) {
        lock(&self.state).mtu = mtu;
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Without a `server`, this is the way back.
fn forward(
    from: UdpSocket,
    to: UdpSocket,
    server: Option<SocketAddr>,
    state: Weak<Mutex<State>>,
) -> io::Result<()> {
    from.set_read_timeout(Some(Duration::from_millis(100)))?;
    let (line, end_of_line) = mpsc::channel::<(Instant, Vec<u8>, SocketAddr)>();
    thread::spawn(move || {
        for (due, datagram, destination) in end_of_line {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.send_to(&datagram, destination);
        }
    });
    thread::spawn(move || {
        let (mut buffer, mut free) = ([0; 2048], Instant::now());
        while let (received, Some(state)) = (from.recv_from(&mut buffer), state.upgrade()) {
            let Ok((len, source)) = received else {
                continue;
            };
            let (state, now) = (&mut *lock(&state), Instant::now());
            state.client = server.map_or(state.client, |_| source);
            if len <= state.mtu && free <= now + state.rtt {
                free = free.max(now) + state.rate.time_for(len as u64 + OVERHEAD);
                let _ = line.send((
                    free + state.rtt / 2,
                    buffer[..len].into(),
                    server.unwrap_or(state.client),
                ));
            }
        }
    });
    Ok(())
}
