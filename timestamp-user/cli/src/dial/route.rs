//! Why packets do not get to a server. quinn takes each error of the socket for a lost packet.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, ensure};

/// QUIC needs datagrams of this size to pass whole.
const DATAGRAM: usize = 1200;

/// A server that is in reach has nearly always answered by then.
const SILENCE: Duration = Duration::from_millis(500);

/// A second socket to the server. It is connected, so the kernel tells it what goes wrong.
pub(super) struct Route {
    socket: UdpSocket,
    server: SocketAddr,
    is_refused: bool,
}

impl Route {
    /// Fails if this host knows already that QUIC cannot get there.
    pub(super) fn find(local: SocketAddr, server: SocketAddr) -> Result<Self> {
        let connect = || {
            let socket = UdpSocket::bind(local)?;
            socket.set_nonblocking(true)?;
            socket.connect(server).map(|()| socket)
        };
        let socket = connect().map_err(|error| explain(&error, server))?;
        let route = Self { socket, server, is_refused: false };
        route.check_mtu().map(|()| route)
    }

    /// While the server is silent, this sends it a datagram now and then. It ends when one fails.
    pub(super) async fn failure(&mut self) -> Error {
        loop {
            tokio::time::sleep(SILENCE).await;
            if let Err(error) = self.check_mtu() {
                return error;
            }
            // To a server this is a packet for a connection that it does not have.
            match self.socket.send(&[0x40; DATAGRAM]) {
                // The server may be about to start.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    self.is_refused = true
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    return self.check_mtu().err().unwrap_or(explain(&error, self.server));
                }
                _ => {}
            }
        }
    }

    /// What to do about a server that has stayed silent.
    pub(super) fn advice(&self) -> &'static str {
        match self.is_refused {
            true => {
                "its host says that nothing listens on that port, so start `quicstamp serve` there"
            }
            false => "check that `quicstamp serve` runs there, and that UDP gets through",
        }
    }

    fn check_mtu(&self) -> Result<()> {
        let ip = self.server.ip().to_canonical();
        let needed = DATAGRAM + if ip.is_ipv4() { 28 } else { 48 };
        let mtu = self.mtu().unwrap_or(needed);
        ensure!(
            mtu >= needed,
            "the route to {ip} has an MTU of {mtu}, and QUIC needs {needed}; raise it on the device or the tunnel that `ip route get {ip}` names"
        );
        Ok(())
    }

    fn mtu(&self) -> Option<usize> {
        let (level, name) = match self.server {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_MTU),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_MTU),
        };
        let (mut mtu, mut len) = (0, size_of::<libc::c_int>() as libc::socklen_t);
        let value = std::ptr::from_mut::<libc::c_int>(&mut mtu).cast();
        // SAFETY: the pointer and the length describe `mtu`.
        let result =
            unsafe { libc::getsockopt(self.socket.as_raw_fd(), level, name, value, &raw mut len) };
        usize::try_from(mtu).ok().filter(|_| result == 0)
    }
}

fn explain(error: &io::Error, server: SocketAddr) -> Error {
    let ip = server.ip();
    match error.raw_os_error() {
        Some(libc::EPERM) => anyhow!("this host's firewall forbids UDP to {server}: {error}"),
        _ => anyhow!("cannot send to {server}: {error}; see `ip route get {ip}`"),
    }
}
