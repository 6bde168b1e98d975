//! The network devices and local addresses of the daemon's namespace.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use rtnetlink::packet_route::address::{AddressAttribute, AddressMessage};
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, Prop,
};
use rtnetlink::{Handle, MulticastGroup};

use crate::{Error, Mode};

/// Changes come in bursts, and one look after each burst is enough.
const SETTLE: Duration = Duration::from_millis(10);

/// One network device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Device {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) other_names: Vec<String>,
    pub(crate) kind: Option<InfoKind>,
    pub(crate) ethernet: bool,
    pub(crate) up: bool,
    pub(crate) mtu: u32,
    /// The bond or bridge that it is a member of.
    pub(crate) controller: Option<u32>,
    /// The device that it is stacked on, if that is in this namespace.
    pub(crate) parent: Option<u32>,
    /// The ids of its XDP programs. An offloaded one has no mode.
    pub(crate) programs: Vec<(Option<Mode>, u32)>,
}

impl Device {
    pub(crate) fn runs(&self, mode: Mode, program_id: u32) -> bool {
        self.programs.contains(&(Some(mode), program_id))
    }
}

impl From<LinkMessage> for Device {
    fn from(LinkMessage { header, attributes, .. }: LinkMessage) -> Self {
        let mut device = Self {
            index: header.index,
            ethernet: matches!(
                header.link_layer_type,
                LinkLayerType::Ether | LinkLayerType::Loopback
            ),
            up: header.flags.contains(LinkFlags::Up),
            ..Self::default()
        };
        let parent_is_here = !attributes.iter().any(|a| matches!(a, LinkAttribute::LinkNetNsId(_)));
        for attribute in attributes {
            match attribute {
                LinkAttribute::IfName(name) => device.name = name,
                LinkAttribute::Mtu(mtu) => device.mtu = mtu,
                LinkAttribute::Controller(index) => device.controller = Some(index),
                LinkAttribute::Link(index) if parent_is_here => device.parent = Some(index),
                LinkAttribute::PropList(list) => {
                    let name =
                        |prop| if let Prop::AltIfName(name) = prop { Some(name) } else { None };
                    device.other_names = list.into_iter().filter_map(name).collect();
                }
                LinkAttribute::LinkInfo(list) => {
                    let kind =
                        |info| if let LinkInfo::Kind(kind) = info { Some(kind) } else { None };
                    device.kind = list.into_iter().find_map(kind);
                }
                LinkAttribute::Xdp(list) => {
                    let program = |xdp| match xdp {
                        LinkXdp::DrvProgId(id) => Some((Some(Mode::Native), id)),
                        LinkXdp::SkbProgId(id) => Some((Some(Mode::Generic), id)),
                        LinkXdp::HwProgId(id) => Some((None, id)),
                        _ => None,
                    };
                    device.programs = list.into_iter().filter_map(program).collect();
                }
                _ => {}
            }
        }
        device
    }
}

/// All devices at one moment, by index.
#[derive(Clone, Debug, Default)]
pub(crate) struct Devices(pub(crate) BTreeMap<u32, Device>);

impl Devices {
    pub(crate) fn named(&self, name: &str) -> Result<&Device, Error> {
        let has_name = |device: &&Device| {
            device.name == name || device.other_names.iter().any(|other| other == name)
        };
        self.0.values().find(has_name).ok_or_else(|| Error::UnknownInterface {
            name: name.to_owned(),
            known: names(self.0.values()),
        })
    }

    /// The devices right below `upper`: its members, or its parent.
    pub(crate) fn below<'a>(&'a self, upper: &'a Device) -> impl Iterator<Item = &'a Device> {
        // A veth's parent is its peer, which is beside it.
        let parent = upper.parent.filter(|_| upper.kind != Some(InfoKind::Veth));
        self.0.values().filter(move |lower| {
            lower.controller == Some(upper.index) || parent == Some(lower.index)
        })
    }

    /// The devices whose drivers receive the packets of `device`.
    pub(crate) fn physical<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        match device.kind {
            // The kernel allows no cycle among stacked devices.
            Some(InfoKind::Bond | InfoKind::Vlan) => {
                self.below(device).flat_map(|lower| self.physical(lower)).collect()
            }
            _ => vec![device],
        }
    }
}

/// Lists the first few devices for a message.
pub(crate) fn names<'a>(devices: impl Iterator<Item = &'a Device>) -> String {
    const MOST: usize = 12;
    let mut names: Vec<_> = devices.map(|device| device.name.as_str()).take(MOST + 1).collect();
    if let Some(more) = names.get_mut(MOST) {
        *more = "...";
    }
    names.join(", ")
}

pub(crate) struct Netlink {
    requests: Handle,
    changes: BoxStream<'static, ()>,
}

impl Netlink {
    pub(crate) fn open() -> Result<Self, Error> {
        use MulticastGroup::{Ipv4Ifaddr, Ipv6Ifaddr, Link};

        // On a socket of their own, a flood of changes cannot displace an answer.
        let (listening, handle, changes) =
            rtnetlink::new_multicast_connection(&[Link, Ipv4Ifaddr, Ipv6Ifaddr])
                .map_err(Error::system("open netlink"))?;
        tokio::spawn(async move {
            listening.await;
            drop(handle);
        });
        let (asking, requests, _) =
            rtnetlink::new_connection().map_err(Error::system("open netlink"))?;
        tokio::spawn(asking);
        Ok(Self {
            requests,
            changes: changes.map(drop).chain(futures_util::stream::pending()).boxed(),
        })
    }

    /// Waits until a device or an address has changed, or notices of that were lost.
    pub(crate) async fn changed(&mut self) {
        self.changes.next().await;
        tokio::time::sleep(SETTLE).await;
        while self.changes.next().now_or_never().is_some() {}
    }

    pub(crate) async fn devices(&self) -> Result<Devices, Error> {
        let devices =
            self.requests.link().get().execute().map_ok(|link| (link.header.index, link.into()));
        Ok(Devices(devices.try_collect().await.map_err(Error::system("list the interfaces"))?))
    }

    pub(crate) async fn addresses(&self) -> Result<BTreeSet<IpAddr>, Error> {
        let messages = self.requests.address().get().execute();
        let addresses = messages.try_filter_map(async |message| Ok(local_address(&message)));
        addresses.try_collect().await.map_err(Error::system("list the addresses"))
    }
}

/// On a point-to-point link, `Address` is the peer's and `Local` is ours.
fn local_address(message: &AddressMessage) -> Option<IpAddr> {
    message.attributes.iter().fold(None, |found, attribute| match attribute {
        AddressAttribute::Local(address) => Some(*address),
        AddressAttribute::Address(address) => found.or(Some(*address)),
        _ => found,
    })
}
