//! Loses, reorders and duplicates an end's datagrams just ahead of its real socket. Not every
//! kernel has netem, and netem cannot be told which packets to pick.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

#[derive(Clone, Copy, Debug)]
pub enum Fate {
    Pass,
    Lose,
    /// Goes out behind so many later datagrams.
    Delay(u64),
    /// Goes out now, and again behind so many later datagrams.
    Repeat(u64),
}

#[derive(Debug, Default)]
struct State {
    /// Picks a fate by a datagram's number.
    rule: Option<fn(u64) -> Fate>,
    count: u64,
    held: Vec<(u64, Vec<u8>)>,
    segmented_sends: u64,
}

#[derive(Debug)]
pub struct Wire {
    socket: Arc<dyn AsyncUdpSocket>,
    state: Mutex<State>,
}

impl Wire {
    pub(super) fn new(socket: Arc<dyn AsyncUdpSocket>) -> Self {
        Self { socket, state: Mutex::default() }
    }

    pub fn impair(&self, rule: fn(u64) -> Fate) {
        let mut state = self.state.lock().unwrap();
        (state.rule, state.count) = (Some(rule), 0);
    }

    /// How many system calls have used GSO.
    pub fn segmented_sends(&self) -> u64 {
        self.state.lock().unwrap().segmented_sends
    }
}

impl AsyncUdpSocket for Wire {
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let state = &mut *self.state.lock().unwrap();
        let Some(rule) = state.rule else {
            state.segmented_sends += u64::from(transmit.segment_size.is_some());
            return self.socket.try_send(transmit);
        };
        for datagram in transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX)) {
            state.count += 1;
            let delays = match rule(state.count) {
                Fate::Pass => vec![0],
                Fate::Lose => vec![],
                Fate::Delay(by) => vec![by],
                Fate::Repeat(after) => vec![0, after],
            };
            state.held.extend(delays.into_iter().map(|by| (state.count + by, datagram.to_vec())));
            for (_, contents) in state.held.extract_if(.., |(due, _)| *due <= state.count) {
                // A full socket is one more way to lose it.
                let _ = self.socket.try_send(&Transmit {
                    contents: &contents,
                    segment_size: None,
                    ..*transmit
                });
            }
        }
        Ok(())
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.socket.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.socket.poll_recv(context, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.socket.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.socket.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.socket.may_fragment()
    }
}
