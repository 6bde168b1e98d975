//! What a NIC offers of hardware time.

use std::io;
use std::sync::LazyLock;

use super::Reading;
use crate::sys::btf::{self, Btf};
use crate::sys::ethtool::Timestamping;
use crate::sys::ptp::{self, Phc};
use crate::sys::{ethtool, netdev};

/// A NIC that can stamp all packets, with its clock open.
pub(crate) struct Nic(Phc);

impl Nic {
    /// Opens the clock of the device with `index`, or says why there is none. It changes nothing.
    pub(crate) fn open(index: u32) -> Result<Self, String> {
        let info = ethtool::timestamping(index)
            .map_err(|error| format!("its driver does not tell what it can stamp ({error})"))?;
        check(&info)?;
        let path = format!("/dev/ptp{}", info.phc_index);
        Phc::open(&path, samples(&ethtool::driver(index).unwrap_or_default()))
            .map(Self)
            .map_err(|error| format!("its clock {path} cannot be read ({error})"))
    }

    /// Reads the NIC's clock against the kernel's.
    pub(crate) fn read_clock(&self) -> io::Result<Reading> {
        self.0.read()
    }
}

/// The id of `bpf_xdp_metadata_rx_timestamp`, unless that is known to fail on the device with `index`.
pub(crate) fn xdp_function(index: u32) -> Result<u32, &'static str> {
    static FOUND: LazyLock<Result<u32, &str>> = LazyLock::new(|| {
        let btf = Btf::of_kernel()
            .map_err(|_| "the kernel has no BTF; build it with CONFIG_DEBUG_INFO_BTF")?;
        btf.id(btf::FUNC, "bpf_xdp_metadata_rx_timestamp")
            .ok_or("the kernel gives XDP no hardware stamps before Linux 6.3")
    });
    // Before Linux 6.7 the kernel does not say. The kfunc then fails, which means kernel time.
    if netdev::features(index).is_ok_and(|features| features.rx_timestamp == Some(false)) {
        return Err("its driver does not pass hardware stamps to XDP");
    }
    *FOUND
}

/// `SOF_TIMESTAMPING_RAW_HARDWARE` concerns only sockets, and ENA does not list it.
fn check(info: &Timestamping) -> Result<(), &'static str> {
    if info.so_timestamping & libc::SOF_TIMESTAMPING_RX_HARDWARE == 0 || info.phc_index < 0 {
        return Err("it has no hardware clock for received packets");
    }
    if info.rx_filters & (1 << libc::HWTSTAMP_FILTER_ALL) == 0 {
        return Err("it stamps only PTP packets");
    }
    Ok(())
}

/// How often one reading asks the NIC. ENA answers 125 times a second, and chrony needs its share.
fn samples(driver: &str) -> usize {
    if driver == "ena" { 1 } else { ptp::SAMPLES }
}

#[test]
fn ena_is_accepted_and_asked_within_its_limit() {
    let mut info = Timestamping::default();
    info.rx_filters = (1 << libc::HWTSTAMP_FILTER_NONE) | (1 << libc::HWTSTAMP_FILTER_ALL);
    assert!(check(&info).is_err());
    info.so_timestamping = libc::SOF_TIMESTAMPING_TX_SOFTWARE | libc::SOF_TIMESTAMPING_RX_HARDWARE;
    assert_eq!(check(&info), Ok(()));
    // The doctor may read beside the daemon.
    let per_second = samples("ena") as f64 / super::Tracker::INTERVAL.as_secs_f64();
    assert!(2.0 * per_second < 125.0);
}
