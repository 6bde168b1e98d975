//! What XDP does to a device, by its driver. This is from the drivers' source, and only veth,
//! virtio-net and vmxnet3 have been tried.

const RESET: &str = "attaching and detaching reset the link";
const SWAP: &str = "attaching, detaching and each restart of the daemon reset the link";
const OFFLOADS: &str = "all traffic loses its receive offloads";

/// The side effects of native XDP on `driver`, and whether they reach beyond the device's peer.
pub(super) fn effects(driver: &str) -> (&'static [&'static str], bool) {
    match driver {
        "veth" => (&["its peer can no longer send packets in batches"], false),
        "igb" | "ixgbe" | "i40e" => (&[RESET], true),
        "igc" => (&[SWAP], true),
        "bnxt_en" => (&[SWAP, OFFLOADS], true),
        "vmxnet3" => (&[RESET, OFFLOADS], true),
        "virtio_net" => (&[OFFLOADS], true),
        "ena" => (&["it is refused at the default MTU, and unless half the queues are free"], true),
        "gve" => (&["it may be refused in DQO mode"], true),
        "hv_netvsc" => (&["it is refused while LRO is on"], true),
        _ => (&["not known for this driver, but many reset the link or lose offloads"], true),
    }
}
