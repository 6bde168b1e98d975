//! Plain UDP that looks like QUIC from outside.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};

use quicstamp_client::{
    Datagram, Listener, Monotonic, Options, Source, Stamp, StampSource, StampedSocket,
};

use crate::{PATIENCE, Rig};

pub const PORT: u16 = 4433;

/// A short-header packet of `len` bytes for connection `id`, with a fingerprint of its own.
pub fn packet(id: u64, len: usize) -> Vec<u8> {
    let mut packet = [&[0x40], &id.to_be_bytes()[..]].concat();
    packet.resize(len - 8, 0xaa);
    packet.extend(RandomState::new().hash_one(()).to_be_bytes());
    packet
}

/// The length of the headers of a [`frame`].
pub const HEADERS: usize = 42;

/// An Ethernet frame with `payload` for the server's `port`.
pub fn frame(rig: &Rig, port: u16, payload: &[u8]) -> Vec<u8> {
    let len = payload.len() as u16;
    let ip = [0x0800, 0x4500, len + 28, 0, 0x4000, 0x4011, 0].map(u16::to_be_bytes).concat();
    let addresses = [rig.client.v4.octets(), rig.server.v4.octets()].concat();
    let udp = [1, port, len + 8, 0].map(u16::to_be_bytes).concat();
    [&[2; 12][..], &ip, &addresses, &udp, payload].concat()
}

/// Gives a [`packet`], or its frame, another fingerprint.
pub fn set_fingerprint(packet: &mut [u8], fingerprint: u64) {
    *packet.last_chunk_mut().unwrap() = fingerprint.to_le_bytes();
}

/// A dual-stack socket on the client.
pub fn sender(rig: &Rig) -> UdpSocket {
    Rig::bind(&rig.client, (Ipv6Addr::UNSPECIFIED, 0))
}

/// A registered socket.
pub struct Receiver {
    pub socket: StampedSocket,
    pub listener: Listener,
}

impl Receiver {
    /// On all the server's addresses.
    pub fn new(rig: &Rig, port: u16) -> Self {
        Self::on(Rig::bind(&rig.server, (Ipv6Addr::UNSPECIFIED, port)), &rig.options())
    }

    pub fn on(socket: UdpSocket, options: &Options) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let socket = StampedSocket::new(socket).unwrap();
        Self { listener: Listener::register(&socket, options).unwrap(), socket }
    }

    /// The next `count` datagrams with their stamps.
    pub fn take(&self, count: usize) -> Vec<(Vec<u8>, Option<Stamp>)> {
        let (mut taken, mut buffer) = (Vec::new(), vec![0; StampedSocket::BUFFER_LEN]);
        while taken.len() < count {
            let datagrams = self.socket.recv(&mut buffer).unwrap().datagrams(&buffer);
            taken.extend(
                datagrams
                    .map(|datagram| (datagram.payload.to_vec(), self.listener.stamp(&datagram))),
            );
        }
        taken
    }

    /// Sends `payload` here, and returns the source of its stamp, which must lie between the send
    /// and the read.
    #[track_caller]
    pub fn bounce(
        &self,
        from: &UdpSocket,
        to: impl Into<SocketAddr>,
        payload: &[u8],
    ) -> Option<Source> {
        let before = Monotonic::now();
        from.send_to(payload, to.into()).unwrap();
        let (received, stamp) = self.take(1).remove(0);
        assert_eq!(received, payload);
        assert!(
            stamp.is_none_or(|stamp| (before..=Monotonic::now()).contains(&stamp.time)),
            "{stamp:?}"
        );
        stamp.map(|stamp| stamp.source)
    }

    /// Sends a packet here, and reads until it has come.
    pub fn bounce_among(&self, from: &UdpSocket, to: impl Into<SocketAddr>) {
        let payload = packet(1, 100);
        from.send_to(&payload, to.into()).unwrap();
        while self.take(1).iter().all(|(received, _)| *received != payload) {}
    }

    /// What the rings say about a datagram, whether or not the socket has received it.
    pub fn look_up(&self, payload: &[u8]) -> Option<Stamp> {
        self.listener.stamp(&Datagram::new(payload, (Ipv6Addr::UNSPECIFIED, 0).into()))
    }
}
