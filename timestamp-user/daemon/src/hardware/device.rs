//! A real NIC.

use std::io;
use std::sync::{Arc, LazyLock};

use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_insn};

use super::{Nic, Reading, Stamping};
use crate::sys::btf::{self, Btf};
use crate::sys::ethtool::Timestamping;
use crate::sys::ptp::{self, Phc};
use crate::sys::{ethtool, netdev};

/// The running kernel's `bpf_xdp_metadata_rx_timestamp`.
#[derive(Clone, Copy, Debug)]
pub struct Kfunc(u32);

impl Kfunc {
    /// Looks it up in the kernel's BTF.
    pub fn find() -> Result<Self, String> {
        static FOUND: LazyLock<Result<Kfunc, String>> = LazyLock::new(|| {
            let btf = Btf::of_kernel()
                .map_err(|_| "the kernel has no BTF; build it with CONFIG_DEBUG_INFO_BTF")?;
            let id = btf.id(btf::FUNC, "bpf_xdp_metadata_rx_timestamp");
            Ok(Kfunc(id.ok_or("the kernel gives XDP no hardware stamps before Linux 6.3")?))
        });
        FOUND.clone()
    }

    /// Makes the instruction `call` a call of the kfunc.
    pub fn link(self, call: &mut bpf_insn) {
        call.set_src_reg(BPF_PSEUDO_KFUNC_CALL as u8);
        call.imm = self.0 as i32;
    }
}

struct Device {
    index: u32,
    kfunc: Kfunc,
    clock: Phc,
}

/// Opens the hardware of the device with `index`, and changes nothing.
pub fn probe(index: u32) -> Result<Arc<dyn Nic>, String> {
    let kfunc = Kfunc::find()?;
    let info = ethtool::timestamping(index)
        .map_err(|error| format!("its driver does not tell what it can stamp ({error})"))?;
    check(&info)?;
    // Before Linux 6.7 the kernel does not say. The kfunc then fails, which means kernel time.
    if netdev::features(index).is_ok_and(|features| features.rx_timestamp == Some(false)) {
        return Err("its driver does not pass hardware stamps to XDP".into());
    }
    let path = format!("/dev/ptp{}", info.phc_index);
    let clock = Phc::open(&path, samples(&ethtool::driver(index).unwrap_or_default()))
        .map_err(|error| format!("its clock {path} cannot be read ({error})"))?;
    Ok(Arc::new(Device { index, kfunc, clock }))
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

impl Nic for Device {
    fn link(&self, instructions: &mut Vec<bpf_insn>, call: usize) {
        self.kfunc.link(&mut instructions[call]);
    }

    fn read_clock(&self) -> io::Result<Reading> {
        self.clock.read()
    }

    fn stamping(&self) -> io::Result<Stamping> {
        ethtool::stamping(self.index)
    }

    fn set_stamping(&self, stamping: Stamping) -> io::Result<()> {
        ethtool::set_stamping(self.index, stamping)
    }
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
