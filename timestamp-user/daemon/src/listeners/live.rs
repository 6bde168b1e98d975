//! Asks the kernel which UDP sockets exist, over `sock_diag`.
//!
//! A client can close its socket and keep its control connection, and the daemon holds no copy of
//! the socket to notice that by.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;

use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_UDP, SockDiagMessage};
use rtnetlink::packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_SOCK_DIAG;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::{Error, sys};

/// The address and the device of each bound UDP socket in this namespace, by cookie.
pub(crate) fn udp_sockets() -> Result<HashMap<u64, (SocketAddr, u32)>, Error> {
    list().map_err(Error::system("list the UDP sockets, for which the kernel needs udp_diag"))
}

fn list() -> io::Result<HashMap<u64, (SocketAddr, u32)>> {
    let netlink = Socket::new(NETLINK_SOCK_DIAG)?;
    let mut sockets = HashMap::new();
    for (family, socket_id) in [(AF_INET, SocketId::new_v4()), (AF_INET6, SocketId::new_v6())] {
        let (extensions, states) = (ExtensionFlags::empty(), StateFlags::all());
        let request = InetRequest { family, protocol: IPPROTO_UDP, extensions, states, socket_id };
        let mut message = NetlinkMessage::from(SockDiagMessage::InetRequest(request));
        message.header.flags = NLM_F_REQUEST | NLM_F_DUMP;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        netlink.send(&bytes, 0)?;

        while receive(&netlink, |id| {
            let address = SocketAddr::new(id.source_address.to_canonical(), id.source_port);
            sockets.insert(cookie(id), (address, id.interface_id));
        })? {}
    }
    Ok(sockets)
}

/// The kernel's notices of UDP sockets that have been closed.
pub(crate) struct Closures(AsyncFd<Socket>);

impl Closures {
    pub(crate) fn subscribe() -> io::Result<Self> {
        const SKNLGRP_INET_UDP_DESTROY: u32 = 2;
        const SKNLGRP_INET6_UDP_DESTROY: u32 = 4;

        let groups = (1 << (SKNLGRP_INET_UDP_DESTROY - 1)) | (1 << (SKNLGRP_INET6_UDP_DESTROY - 1));
        sys::netlink::subscribe(NETLINK_SOCK_DIAG, groups).map(Self)
    }

    /// Waits for the cookies of closed sockets. An error means that some were missed.
    pub(crate) async fn next(&self) -> io::Result<Vec<u64>> {
        let mut cookies = Vec::new();
        self.0
            .async_io(Interest::READABLE, |netlink| receive(netlink, |id| cookies.push(cookie(id))))
            .await?;
        Ok(cookies)
    }
}

/// Reads one datagram of messages, and tells whether a dump goes on after it.
fn receive(netlink: &Socket, mut found: impl FnMut(&SocketId)) -> io::Result<bool> {
    let (datagram, _) = netlink.recv_from_full()?;
    let mut rest = &datagram[..];
    while !rest.is_empty() {
        let message =
            NetlinkMessage::<SockDiagMessage>::deserialize(rest).map_err(io::Error::other)?;
        match message.payload {
            NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(socket)) => {
                found(&socket.header.socket_id)
            }
            NetlinkPayload::Error(error) => return Err(error.to_io()),
            NetlinkPayload::Done(done) if done.code < 0 => {
                return Err(io::Error::from_raw_os_error(-done.code));
            }
            _ => return Ok(false),
        }
        rest = rest.get((message.header.length as usize).next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(true)
}

fn cookie(id: &SocketId) -> u64 {
    u64::from_le_bytes(id.cookie)
}
