//! Why a driver refuses XDP, and what cures that.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use aya_obj::generated::{
    XDP_FLAGS_DRV_MODE, XDP_FLAGS_REPLACE, XDP_FLAGS_SKB_MODE, XDP_FLAGS_UPDATE_IF_NOEXIST,
};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use crate::host::{Device, Devices};
use crate::sys::netlink::{self, attribute};
use crate::sys::{ethtool, features, netdev};
use crate::{Error, Mode};

const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_FLAGS: u16 = 3;
const IFLA_XDP_EXPECTED_FD: u16 = 8;

pub(super) const fn flags(mode: Mode) -> u32 {
    if matches!(mode, Mode::Generic) { XDP_FLAGS_SKB_MODE } else { XDP_FLAGS_DRV_MODE }
}

/// The refusal that follows from what the driver announces.
pub(crate) fn foresee(devices: &Devices, device: &Device) -> Option<Error> {
    let announced = netdev::features(device.index).ok();
    if announced.is_some_and(|xdp| !xdp.native) || device.loopback {
        return Some(unsupported(devices, device));
    }
    // A virtual device copies what does not fit.
    let is_jumbo = device.kind.is_empty() && device.mtu as usize >= rustix::param::page_size();
    if is_jumbo && announced.is_some_and(|xdp| !xdp.multi_buffer) {
        let reason = format!("it has no multi-buffer XDP, which an MTU of {} needs", device.mtu);
        return Some(refused(device, reason));
    }
    let offloads = features::get(device.index).ok()?;
    let fixed = features::names(device.index, offloads.active & !offloads.changeable).ok()?;
    (ethtool::driver(device.index).ok()? == "virtio_net" && fixed.contains(&"rx-gro-hw".into()))
        .then(|| refused(device, "its host merges packets (GRO_HW), and cannot stop".into()))
}

/// Explains why a link for `program` has failed with `cause`.
pub(super) fn explain(
    devices: &Devices,
    device: &Device,
    (program, mode): (BorrowedFd<'_>, Mode),
    cause: &io::Error,
) -> Error {
    if matches!(cause.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) {
        let program = "an XDP program, perhaps on a device above it".into();
        return Error::Occupied { interface: device.name.clone(), program };
    }
    match drivers_reason(device, program, mode) {
        Some(reason) if reason.contains("does not support XDP") => unsupported(devices, device),
        reason => refused(device, reason.unwrap_or_else(|| cause.to_string())),
    }
}

/// `bpf(2)` has no room for a reason, so the same is asked again over netlink.
fn drivers_reason(device: &Device, program: BorrowedFd<'_>, mode: Mode) -> Option<String> {
    let set = |descriptor: i32, flag: u32, more: &[u8]| {
        let descriptor = attribute(IFLA_XDP_FD, &descriptor.to_ne_bytes());
        let flags = attribute(IFLA_XDP_FLAGS, &(flags(mode) | flag).to_ne_bytes());
        let nested = libc::IFLA_XDP | libc::NLA_F_NESTED as u16;
        let xdp = attribute(nested, &[&descriptor, &flags, more].concat());
        let request = [&[0; 4][..], &device.index.to_ne_bytes(), &[0; 8], &xdp].concat();
        netlink::ask(NETLINK_ROUTE, libc::RTM_SETLINK, &request)
    };
    let Err(error) = set(program.as_raw_fd(), XDP_FLAGS_UPDATE_IF_NOEXIST, &[]) else {
        // The driver has changed its mind, but an attachment of this kind would outlive the daemon.
        let expected = attribute(IFLA_XDP_EXPECTED_FD, &program.as_raw_fd().to_ne_bytes());
        if let Err(error) = set(-1, XDP_FLAGS_REPLACE, &expected) {
            log::warn!(
                "cannot detach from {0}: {error}; run `ip link set {0} xdp off`",
                device.name
            );
        }
        return None;
    };
    error.get_ref().map(ToString::to_string)
}

fn unsupported(devices: &Devices, device: &Device) -> Error {
    let cure = devices.instead_of(device).unwrap_or_else(|| "use `--mode trace`".into());
    Error::NoNativeXdp { interface: device.name.clone(), cure }
}

fn refused(device: &Device, reason: String) -> Error {
    Error::Refused { interface: device.name.clone(), cure: cure(&reason), reason }
}

fn cure(reason: &str) -> &'static str {
    let reason = reason.to_lowercase();
    let says = |words: &[&str]| words.iter().any(|word| reason.contains(word));
    if says(&["mtu", "jumbo", "frame size"]) {
        "use `--mode trace`, or lower the MTU"
    } else if says(&["queue", "channel"]) {
        "use `--mode trace`, or change the number of queues with `ethtool -L`"
    } else if says(&["gro_hw"]) {
        "use `--mode trace`, or have the hypervisor let the guest turn its offloads off"
    } else if says(&["lro"]) {
        "use `--mode trace`, or turn LRO off with `ethtool -K`"
    } else {
        "use `--mode trace`"
    }
}
