//! What is known of drivers. This is from their source, and only veth, tun, virtio-net and vmxnet3
//! have been tried. No such table is whole, so the daemon also [watches](super::sight) each device.

use crate::Mode;
use crate::host::Device;
use crate::sys::{ethtool, features};

const RESET: &str = "attaching and detaching reset the link";
const SWAP: &str = "attaching, detaching and each restart of the daemon reset the link";
const QUEUES: &str = "attaching and detaching restart its queues";
const OFFLOADS: &str = "all traffic loses its receive offloads";
const BATCHES: &str = "its peer can no longer send in batches, so TCP needs far more CPU";
const JUMBO: &str = "a jumbo MTU is refused while it is attached, so set that first (the systemd \
                     unit waits until the network is configured)";

/// The offloads by which a NIC merges packets. No driver leaves them on beside XDP.
const MERGING: [&str; 2] = ["rx-lro", "rx-gro-hw"];

/// The side effects of native XDP on `driver`.
pub(crate) fn effects(driver: &str) -> Option<&'static [&'static str]> {
    Some(match driver {
        "tun" => &[],
        "veth" => &[BATCHES],
        "virtio_net" => &[OFFLOADS],
        "i40e" | "ice" => &[RESET],
        "igb" | "ixgbe" | "mlx4_en" => &[RESET, JUMBO],
        "igc" | "gve" => &[SWAP, JUMBO],
        "mlx5_core" => &[QUEUES, "it is refused while LRO or hardware GRO is on"],
        "bnxt_en" => &[SWAP, OFFLOADS],
        "vmxnet3" => &[RESET, OFFLOADS, JUMBO],
        "ena" => &[RESET, "it needs half of the queues free", JUMBO],
        "hv_netvsc" => &["it is refused while LRO is on"],
        _ => return None,
    })
}

/// What holds for a driver that is not in that table.
pub(crate) const USUAL_EFFECTS: [&str; 2] =
    ["not known for this driver, but on many, attaching and detaching reset the link", JUMBO];

/// What other traffic would suffer for as long as XDP is on `device`.
///
/// `lost` is what it has lost to an earlier attach. `sees` tells that a program gets its packets.
pub(super) fn harm(device: &Device, lost: &[String], sees: bool) -> Option<&'static str> {
    let offloads = Offloads::of(device);
    if device.kind == "veth" {
        // The peer's settings are out of reach in its namespace. But GRO gets packets only from a
        // peer without TSO, unless it is set to merge for forwarding.
        let has_no_tso = sees
            && offloads.is_wanted("rx-gro")
            && !offloads.has_any(&["rx-gro-list", "rx-udp-gro-forwarding"]);
        return (!has_no_tso).then_some(BATCHES);
    }
    let merges = offloads.has_any(&MERGING) || lost.iter().any(|name| MERGING.contains(&&**name));
    // It has the hypervisor turn off more than the guest's list shows.
    (merges || driver(device) == "virtio_net").then_some(OFFLOADS)
}

/// Why a program gets no packets, and what cures that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Blindness {
    pub(crate) cause: &'static str,
    pub(crate) cure: &'static str,
}

const NO_DAEMON: &str = "run no daemon for it: servers get exact stamps from their sockets";

/// Why the tracepoint is expected to get no UDP from `device`, as that is set now.
pub(crate) fn skips_tracepoint(device: &Device) -> Option<Blindness> {
    let offloads = Offloads::of(device);
    let has_xdp = has_program(device, Mode::Native);
    let (cause, cure) = match &*driver(device) {
        "veth" if !has_xdp && !offloads.has_any(&["rx-gro"]) => (
            "a veth shows the tracepoint nothing while its GRO is off",
            "servers get exact stamps from their sockets then, so run no daemon for it, or use \
             `--mode native` at a cost to TCP",
        ),
        "vmxnet3" if offloads.has_any(&["rx-lro"]) => (
            "vmxnet3 goes past the tracepoint while its LRO is on",
            "turn `lro` off with `ethtool -K`, or leave servers to their socket timestamps",
        ),
        "tun" => {
            ("a tun or tap goes past the tracepoint unless it was opened with IFF_NAPI", NO_DAEMON)
        }
        "sfc" | "fsl_dpaa2_eth" => {
            ("its driver takes UDP past the tracepoint", "use `--mode native`")
        }
        "netkit" | "brcmfmac" | "cdc_ether" | "cdc_ncm" | "rndis_host" | "asix"
        | "ax88179_178a" => ("its driver goes past the tracepoint", NO_DAEMON),
        "ifb" => ("an ifb goes past the tracepoint", "name the interface that feeds it instead"),
        // These two call GRO themselves.
        _ if !device.unpacks() || matches!(&*device.kind, "wireguard" | "ipoib") => return None,
        _ if has_program(device, Mode::Generic) => {
            ("a tunnel goes past the tracepoint while it has a generic XDP program", NO_DAEMON)
        }
        _ if !offloads.has_any(&["rx-gro"]) => (
            "a tunnel goes past the tracepoint while its GRO is off",
            "turn `gro` on with `ethtool -K`",
        ),
        _ => return None,
    };
    Some(Blindness { cause, cure })
}

/// The same for a device that may, for all that can be seen of it from here.
pub(crate) fn may_skip_tracepoint(device: &Device) -> Option<Blindness> {
    (device.kind == "veth" && !has_program(device, Mode::Native)).then_some(Blindness {
        cause: "a veth shows the tracepoint nothing while its peer has TSO on",
        cure: "turn `tso` off there with `ethtool -K`, or run no daemon for it: servers \
               get exact stamps from their sockets",
    })
}

/// The likely reason why the program in `mode` has missed the packets of `device`.
pub(super) fn explain_blindness(device: &Device, mode: Mode) -> Blindness {
    let (cause, cure) = match mode {
        Mode::Trace if device.programs.is_empty() => (
            "its driver seems to go past the tracepoint",
            "run no daemon for it, or try `--mode native` if it has XDP",
        ),
        Mode::Trace => (
            "its XDP program takes them, or its driver goes past the tracepoint",
            "check that the program passes QUIC on",
        ),
        _ => return Blindness { cause: "its driver does not run XDP", cure: "use `--mode trace`" },
    };
    let known = skips_tracepoint(device).or_else(|| may_skip_tracepoint(device));
    known.unwrap_or(Blindness { cause, cure })
}

fn has_program(device: &Device, mode: Mode) -> bool {
    device.programs.iter().any(|&(its, _)| its == Some(mode))
}

fn driver(device: &Device) -> String {
    ethtool::driver(device.index).unwrap_or_else(|_| device.kind.clone())
}

/// A device's offloads by their names.
struct Offloads {
    active: Vec<String>,
    wanted: Vec<String>,
}

impl Offloads {
    fn of(device: &Device) -> Self {
        let all = features::get(device.index).unwrap_or_default();
        let [active, wanted] = [all.active, all.wanted]
            .map(|set| features::names(device.index, set).unwrap_or_default());
        Self { active, wanted }
    }

    fn has_any(&self, names: &[&str]) -> bool {
        self.active.iter().any(|name| names.contains(&&**name))
    }

    fn is_wanted(&self, name: &str) -> bool {
        self.wanted.iter().any(|wanted| wanted == name)
    }
}
