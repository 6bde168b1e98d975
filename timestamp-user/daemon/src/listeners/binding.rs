//! What a client's socket proves.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, OwnedFd};

use quicstamp_client::control::is_udp;
use socket2::SockRef;

use super::refusal::Refusal;
use crate::{Error, sys};

/// Which datagrams a socket receives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    /// Never IPv4-mapped, and without a scope.
    pub(crate) address: SocketAddr,
    pub(crate) only_v6: bool,
    /// The index of the one device that it receives from, or zero.
    pub(crate) device: u32,
}

impl Binding {
    /// Whether it receives for `local`, and if so how closely. The kernel delivers to the closest.
    pub(crate) fn closeness(&self, local: IpAddr) -> Option<u8> {
        match self.address.ip() {
            ip if ip == local => Some(2),
            ip if !ip.is_unspecified() => None,
            ip if ip.is_ipv4() == local.is_ipv4() => Some(1),
            ip => (ip.is_ipv6() && !self.only_v6).then_some(0),
        }
    }
}

/// The facts about a socket. The daemon keeps no copy of the socket itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Socket {
    pub(crate) binding: Binding,
    /// The kernel's name for it, which is never used again.
    pub(crate) cookie: u64,
}

impl Socket {
    /// Inspects `descriptor`, which must be in this thread's network namespace, and closes it.
    pub(crate) fn inspect(descriptor: OwnedFd) -> Result<Self, Refusal> {
        if !is_udp(descriptor.as_fd()) {
            return Err(quicstamp_client::Error::NotUdp.into());
        }
        let socket = UdpSocket::from(descriptor);
        let failed = || Error::system("inspect the socket");
        // The control connection would not do here: both its ends are in the client's namespace.
        let ours = sys::own_namespace();
        if sys::namespace(socket.as_fd()).map_err(failed())? != ours.map_err(failed())? {
            return Err(Refusal::OtherNamespace);
        }
        let found = Self::read(&socket).map_err(failed())?;
        if found.binding.address.port() == 0 { Err(Refusal::Unbound) } else { Ok(found) }
    }

    fn read(socket: &UdpSocket) -> io::Result<Self> {
        let local = socket.local_addr()?;
        let address = SocketAddr::new(local.ip().to_canonical(), local.port());
        let options = SockRef::from(socket);
        let only_v6 = address.is_ipv6() && address.ip().is_unspecified() && options.only_v6()?;
        let device = options.device_index_v4()?.map_or(0, NonZeroU32::get);
        Ok(Self { binding: Binding { address, only_v6, device }, cookie: options.cookie()? })
    }
}
