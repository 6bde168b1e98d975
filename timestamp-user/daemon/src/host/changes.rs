use std::io;
use std::time::Duration;

use rtnetlink::sys::Socket;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::addresses::local_route;
use crate::Error;
use crate::sys::netlink;

/// Changes come in bursts, and one look after each burst is enough.
const SETTLE: Duration = Duration::from_millis(10);

/// The kernel's notices of devices, addresses and routes.
pub(crate) struct Changes(AsyncFd<Socket>);

impl Changes {
    pub(crate) fn subscribe() -> Result<Self, Error> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE;
        let socket = netlink::subscribe(NETLINK_ROUTE, groups as u32);
        socket.map(Self).map_err(Error::system("follow the interfaces"))
    }

    /// Waits until a device or a local address has changed, or notices were lost.
    pub(crate) async fn next(&self) {
        // A router's other routes change all the time.
        while let Ok(false) = self.0.async_io(Interest::READABLE, matters).await {}
        tokio::time::sleep(SETTLE).await;
        while self.0.try_io(Interest::READABLE, matters).is_ok() {}
    }
}

fn matters(socket: &Socket) -> io::Result<bool> {
    Ok(netlink::messages(&socket.recv_from_full()?.0).any(|(kind, _, body)| {
        !matches!(kind, libc::RTM_NEWROUTE | libc::RTM_DELROUTE) || local_route(body).is_some()
    }))
}
