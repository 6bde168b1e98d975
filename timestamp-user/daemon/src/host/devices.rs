use std::collections::BTreeMap;
use std::io;

use libc::{IFLA_INFO_KIND, IFLA_INFO_SLAVE_DATA, IFLA_INFO_SLAVE_KIND};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use crate::sys::netlink::{self, Attributes};
use crate::{Error, Mode};

/// `struct ifinfomsg`
const HEADER_LEN: usize = 16;

/// Where the ids of a device's programs are, within `IFLA_XDP`. An offloaded one has no mode.
const PROGRAMS: [(Option<Mode>, u16); 3] =
    [(Some(Mode::Native), 5), (Some(Mode::Generic), 6), (None, 7)];

/// The kinds whose parent is their peer, which is beside them.
const PAIRS: [&str; 2] = ["veth", "netkit"];

/// The kinds that unpack or decrypt what they get from below, so that only they show its UDP.
const UNPACKERS: [&str; 21] = [
    "bareudp",
    "dsa",
    "erspan",
    "geneve",
    "gre",
    "gretap",
    "ip6erspan",
    "ip6gre",
    "ip6gretap",
    "ip6tnl",
    "ipip",
    "ipoib",
    "macsec",
    "ovpn",
    "rmnet",
    "sit",
    "vti",
    "vti6",
    "vxlan",
    "wireguard",
    "xfrm",
];

/// The kinds that are stacked even while they have no member.
const SWITCHES: [&str; 5] = ["batadv", "bridge", "openvswitch", "team", "vrf"];

const IFLA_BOND_SLAVE_MII_STATUS: u16 = 2;
const IFLA_BOND_SLAVE_AD_ACTOR_OPER_PORT_STATE: u16 = 7;
const LACP_STATE_DISTRIBUTING: u8 = 0x20;

/// One network device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Device {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) other_names: Vec<String>,
    /// As `ip link add` calls it. Real hardware has none.
    pub(crate) kind: String,
    pub(crate) ethernet: bool,
    pub(crate) loopback: bool,
    pub(crate) up: bool,
    pub(crate) mtu: u32,
    /// The bond or bridge that it is a member of.
    pub(crate) controller: Option<u32>,
    /// How it serves its bond, if it has one.
    pub(crate) health: Health,
    /// The device that it is stacked on, if that is in this namespace.
    pub(crate) parent: Option<u32>,
    /// Whether it has a parent or a peer in another namespace.
    pub(crate) reaches_out: bool,
    /// The ids of its XDP programs.
    pub(crate) programs: Vec<(Option<Mode>, u32)>,
}

/// How far a leg of a bond is on its way to carrying traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    #[default]
    Down,
    Up,
    /// LACP has agreed on it too.
    Distributing,
}

impl Device {
    pub(crate) fn runs(&self, mode: Mode, program_id: u32) -> bool {
        self.programs.contains(&(Some(mode), program_id))
    }

    pub(crate) fn has_program(&self, program_id: u32) -> bool {
        self.programs.iter().any(|&(_, id)| id == program_id)
    }

    pub(crate) fn unpacks(&self) -> bool {
        UNPACKERS.contains(&&*self.kind)
    }

    /// How many packets it has received until now.
    pub(crate) fn received(&self) -> io::Result<u64> {
        const IFLA_STATS_LINK_64: u16 = 1;
        // `struct if_stats_msg`
        let request = [0, self.index, 1 << (IFLA_STATS_LINK_64 - 1)].map(u32::to_ne_bytes).concat();
        let reply = netlink::ask(NETLINK_ROUTE, libc::RTM_GETSTATS, &request)?;
        let counters = Attributes::behind(&reply, request.len()).get(IFLA_STATS_LINK_64);
        Ok(u64::from_ne_bytes(counters.first().ok_or(io::ErrorKind::InvalidData)?))
    }

    fn parse(message: &[u8]) -> Option<Self> {
        let &[_, _, t0, t1, i0, i1, i2, i3, f0, f1, f2, f3] = message.first_chunk()?;
        let (layer, flags) = (u16::from_ne_bytes([t0, t1]), i32::from_ne_bytes([f0, f1, f2, f3]));
        let attributes = Attributes::behind(message, HEADER_LEN);
        let (info, xdp) = (attributes.get(libc::IFLA_LINKINFO), attributes.get(libc::IFLA_XDP));
        let other_names = attributes.get(libc::IFLA_PROP_LIST).all(libc::IFLA_ALT_IFNAME);
        let parent_is_here = attributes.get(libc::IFLA_LINK_NETNSID).u32().is_none();
        let program = |&(mode, kind)| Some((mode, xdp.get(kind).u32()?));
        Some(Self {
            index: u32::from_ne_bytes([i0, i1, i2, i3]),
            name: attributes.get(libc::IFLA_IFNAME).text(),
            other_names: other_names.map(Attributes::text).collect(),
            kind: info.get(IFLA_INFO_KIND).text(),
            ethernet: matches!(layer, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK),
            loopback: layer == libc::ARPHRD_LOOPBACK,
            up: flags & libc::IFF_UP != 0,
            mtu: attributes.get(libc::IFLA_MTU).u32().unwrap_or(0),
            controller: attributes.get(libc::IFLA_MASTER).u32(),
            health: if flags & libc::IFF_LOWER_UP == 0 { Health::Down } else { health(info) },
            parent: attributes.get(libc::IFLA_LINK).u32().filter(|_| parent_is_here),
            reaches_out: !parent_is_here,
            programs: PROGRAMS.iter().filter_map(program).collect(),
        })
    }
}

fn health(info: Attributes<'_>) -> Health {
    let leg = info.get(IFLA_INFO_SLAVE_DATA);
    let is_up = info.get(IFLA_INFO_SLAVE_KIND).text() == "bond"
        && leg.get(IFLA_BOND_SLAVE_MII_STATUS).bytes() == Some([0]);
    match leg.get(IFLA_BOND_SLAVE_AD_ACTOR_OPER_PORT_STATE).bytes() {
        _ if !is_up => Health::Down,
        Some([state]) if state & LACP_STATE_DISTRIBUTING != 0 => Health::Distributing,
        _ => Health::Up,
    }
}

/// All devices at one moment, by index.
#[derive(Clone, Debug, Default)]
pub(crate) struct Devices(pub(crate) BTreeMap<u32, Device>);

impl Devices {
    pub(crate) fn list() -> Result<Self, Error> {
        // Any mask has the kernel make room for the longest message.
        let skip_statistics = (libc::RTEXT_FILTER_SKIP_STATS as u32).to_ne_bytes();
        let request =
            [vec![0; HEADER_LEN], netlink::attribute(libc::IFLA_EXT_MASK, &skip_statistics)];
        let devices =
            netlink::dump(NETLINK_ROUTE, libc::RTM_GETLINK, &request.concat(), Device::parse)
                .map_err(Error::system("list the interfaces"))?;
        Ok(Self(devices.into_iter().map(|device| (device.index, device)).collect()))
    }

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
        let parent = upper.parent.filter(|_| !PAIRS.contains(&&*upper.kind));
        self.0.values().filter(move |lower| {
            lower.controller == Some(upper.index) || parent == Some(lower.index)
        })
    }

    /// If `device` only passes on what others have received: what to do instead of attaching to it.
    pub(crate) fn instead_of(&self, device: &Device) -> Option<String> {
        let kind = &*device.kind;
        let is_own = kind.is_empty() || PAIRS.contains(&kind) || device.unpacks();
        let below = if kind == "openvswitch" {
            // Its ports are its siblings.
            let is_port =
                |port: &&Device| port.controller == device.controller && port.kind != kind;
            names(self.0.values().filter(|port| port.controller.is_some()).filter(is_port))
        } else {
            names(self.below(device))
        };
        if !is_own && !below.is_empty() {
            return Some(format!("name the interfaces below it instead: {below}"));
        }
        let has_none_here = device.reaches_out || SWITCHES.contains(&kind);
        (device.loopback || (!is_own && has_none_here))
            .then(|| "run no daemon there: servers get exact stamps from their sockets".into())
    }

    /// The devices whose drivers receive the packets of `device`.
    pub(crate) fn physical<'a>(&'a self, device: &'a Device) -> Vec<&'a Device> {
        match &*device.kind {
            // The kernel allows no cycle among stacked devices.
            "bond" | "vlan" => self.below(device).flat_map(|lower| self.physical(lower)).collect(),
            _ => vec![device],
        }
    }

    /// A hypervisor's NIC may have a virtual function for a member, which then receives in its place.
    pub(crate) fn function_of(&self, device: &Device) -> Option<u32> {
        let member = self.0.values().find(|lower| lower.controller == Some(device.index));
        member.filter(|_| device.kind.is_empty()).map(|member| member.index)
    }
}

/// Lists the first few devices for a message.
fn names<'a>(devices: impl Iterator<Item = &'a Device>) -> String {
    const MOST: usize = 12;
    let mut names: Vec<_> = devices.map(|device| device.name.as_str()).take(MOST + 1).collect();
    if let Some(more) = names.get_mut(MOST) {
        *more = "...";
    }
    names.join(", ")
}
