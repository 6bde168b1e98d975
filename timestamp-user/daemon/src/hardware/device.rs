//! A real NIC.

use std::io;
use std::sync::{Arc, LazyLock};

use aya_obj::btf::{Btf, BtfKind};
use aya_obj::generated::{BPF_PSEUDO_KFUNC_CALL, bpf_insn};

use super::{Nic, Reading, Stamping};
use crate::sys::ptp::Phc;
use crate::sys::{ethtool, netdev};

/// The running kernel's `bpf_xdp_metadata_rx_timestamp`.
#[derive(Clone, Copy, Debug)]
pub struct Kfunc(u32);

impl Kfunc {
    /// Looks it up in the kernel's BTF.
    pub fn find() -> Result<Self, String> {
        static FOUND: LazyLock<Result<Kfunc, String>> = LazyLock::new(|| {
            let btf = Btf::from_sys_fs()
                .map_err(|_| "the kernel has no BTF; build it with CONFIG_DEBUG_INFO_BTF")?;
            let id = btf.id_by_type_name_kind("bpf_xdp_metadata_rx_timestamp", BtfKind::Func);
            Ok(Kfunc(id.map_err(|_| "the kernel gives XDP no hardware stamps before Linux 6.3")?))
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
    const NEEDED: u32 = libc::SOF_TIMESTAMPING_RX_HARDWARE | libc::SOF_TIMESTAMPING_RAW_HARDWARE;

    let kfunc = Kfunc::find()?;
    let info = ethtool::name(index).and_then(|name| ethtool::timestamping(&name));
    let info =
        info.map_err(|error| format!("its driver does not tell what it can stamp ({error})"))?;
    if info.so_timestamping & NEEDED != NEEDED || info.phc_index < 0 {
        return Err("it has no hardware clock for received packets".into());
    }
    if info.rx_filters & (1 << libc::HWTSTAMP_FILTER_ALL) == 0 {
        return Err("it stamps only PTP packets".into());
    }
    // Before Linux 6.7 the kernel does not say. The kfunc then fails, which means kernel time.
    if netdev::features(index).is_ok_and(|features| features.rx_timestamp == Some(false)) {
        return Err("its driver does not pass hardware stamps to XDP".into());
    }
    let path = format!("/dev/ptp{}", info.phc_index);
    let clock =
        Phc::open(&path).map_err(|error| format!("its clock {path} cannot be read ({error})"))?;
    Ok(Arc::new(Device { index, kfunc, clock }))
}

impl Nic for Device {
    fn link(&self, instructions: &mut Vec<bpf_insn>, call: usize) {
        self.kfunc.link(&mut instructions[call]);
    }

    fn read_clock(&self) -> io::Result<Reading> {
        self.clock.read()
    }

    fn stamping(&self) -> io::Result<Stamping> {
        ethtool::stamping(&ethtool::name(self.index)?)
    }

    fn set_stamping(&self, stamping: Stamping) -> io::Result<()> {
        ethtool::set_stamping(&ethtool::name(self.index)?, stamping)
    }
}
