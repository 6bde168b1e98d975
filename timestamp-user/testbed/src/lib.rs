//! Two hosts on one machine, for the demo, the examples and the tests.
//!
//! The namespaces have no name and no file. They last while a descriptor or a process holds them,
//! so nothing is left behind however this process ends.

mod capacity;
mod device;
mod link;
mod namespace;
mod path;
mod relay;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use rtnetlink::packet_route::address::AddressHeaderFlags;
use rtnetlink::packet_route::link::{InfoData, InfoVeth};
use rtnetlink::{Handle, LinkUnspec, LinkVeth};

pub use self::capacity::Capacity;
pub use self::link::{Link, Usage};
pub use self::namespace::{Namespace, Process};
pub use self::path::{Delay, Passage, Path, Way};
pub use self::relay::{LivePath, Relay};

/// One end of the link.
#[derive(Debug)]
pub struct Host {
    /// Its network namespace.
    pub namespace: Namespace,
    /// Its IPv4 address.
    pub v4: Ipv4Addr,
    /// Its IPv6 address.
    pub v6: Ipv6Addr,
}

/// Two namespaces joined by a veth pair.
#[derive(Debug)]
pub struct Testbed {
    /// The host that sends most.
    pub client: Host,
    /// The host that stamps.
    pub server: Host,
}

impl Testbed {
    /// The name of the link in both namespaces.
    pub const INTERFACE: &str = "veth0";

    /// Makes the namespaces, with addresses from the documentation ranges.
    pub fn new() -> Result<Self> {
        let testbed = Self { client: Host::new(1)?, server: Host::new(2)? };
        testbed.connect()?;
        Ok(testbed)
    }

    /// Makes the link, which must not exist.
    pub fn connect(&self) -> Result<()> {
        let peer = LinkUnspec::new_with_name(Self::INTERFACE)
            .setns_by_fd(self.server.namespace.as_fd().as_raw_fd());
        let pair = LinkVeth::new(Self::INTERFACE, Self::INTERFACE)
            .set_info_data(InfoData::Veth(InfoVeth::Peer(peer.build())));
        let created = self
            .client
            .netlink(async |netlink| Ok(netlink.link().add(pair.build()).execute().await?));
        created.context("cannot create a veth pair")?;
        self.client.configure()?;
        self.server.configure()
    }

    /// Has the server's GRO hold packets until `quiet` passes without one, as a NIC's interrupt
    /// coalescing does. With `None`, nothing is held.
    pub fn merge_at_server(&self, quiet: Option<Duration>) -> Result<()> {
        // veth runs GRO only on packets from a peer that does no segmentation offload.
        self.client.namespace.enter(|| device::turn_tso_off(Self::INTERFACE))?;
        self.server.namespace.enter(|| {
            device::set_gro(Self::INTERFACE, quiet.is_some())?;
            device::set_gro_flush_timeout(Self::INTERFACE, quiet.unwrap_or_default())
        })
    }
}

impl Host {
    fn new(number: u8) -> Result<Self> {
        Ok(Self {
            namespace: Namespace::new()?,
            v4: Ipv4Addr::new(192, 0, 2, number),
            v6: Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()),
        })
    }

    fn configure(&self) -> Result<()> {
        self.netlink(async |netlink| {
            for name in ["lo", Testbed::INTERFACE] {
                netlink.link().set(LinkUnspec::new_with_name(name).up().build()).execute().await?;
            }
            let link = netlink
                .link()
                .get()
                .match_name(Testbed::INTERFACE.to_owned())
                .execute()
                .try_next()
                .await?;
            let index = link.context("the veth pair has vanished")?.header.index;
            netlink.address().add(index, self.v4.into(), 24).execute().await?;
            let mut v6 = netlink.address().add(index, IpAddr::V6(self.v6), 64);
            v6.message_mut().header.flags |= AddressHeaderFlags::Nodad;
            if let Err(error) = v6.execute().await {
                log::debug!("the link has no IPv6: {error}");
            }
            Ok(())
        })
    }

    fn netlink(&self, work: impl AsyncFnOnce(Handle) -> Result<()> + Send) -> Result<()> {
        self.namespace.enter(|| {
            tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
                let (connection, handle, _) = rtnetlink::new_connection()?;
                tokio::spawn(connection);
                work(handle).await
            })
        })
    }
}
