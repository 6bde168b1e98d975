//! Read-only access to the socket buffer that GRO is about to get.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_dynptr;
use aya_ebpf::helpers::bpf_probe_read_kernel;
use aya_ebpf::helpers::generated::bpf_dynptr_read;
use aya_ebpf::programs::BtfTracePointContext;
use quicstamp_common::packet::{Bytes, Skip, Udp};
use quicstamp_common::ring::Record;
use quicstamp_common::trace::{Field, PLACEHOLDER_HELPER};

use crate::maps::TARGET;
use crate::opaque::opaque;
use crate::stamp::Packet;

pub(crate) struct Buffer<'a> {
    /// A `struct sk_buff`.
    skb: usize,
    device: u32,
    /// From the network header on. Payloads lie in page fragments, which only this can read.
    bytes: &'a MaybeUninit<bpf_dynptr>,
}

/// Calls `work` if the packet is this program's. A tracepoint fires for every device of the host.
#[inline(always)]
pub(crate) fn with_buffer(context: &BtfTracePointContext, work: impl FnOnce(&Buffer<'_>)) {
    let Some(&[namespace, first, second]) = TARGET.get(0) else {
        return;
    };
    let skb: usize = context.arg(0);
    let device: usize = read(skb, Field::Device);
    let index = read::<u32>(device, Field::Index);
    if (u64::from(index) != first && u64::from(index) != second)
        || read::<u64>(read(device, Field::Namespace), Field::Cookie) != namespace
    {
        return;
    }

    let mut bytes = MaybeUninit::uninit();
    // SAFETY: the daemon turns this into a call of the kfunc, which has this signature.
    let result = unsafe {
        let from_skb: unsafe extern "C" fn(usize, u64, *mut bpf_dynptr) -> i32 =
            core::mem::transmute(PLACEHOLDER_HELPER as usize);
        from_skb(skb, 0, bytes.as_mut_ptr())
    };
    if result == 0 {
        work(&Buffer { skb, device: index, bytes: &bytes });
    }
}

/// Compiles to one load, whose offset the daemon replaces.
#[inline(always)]
fn read<T: Copy>(structure: usize, field: Field) -> T {
    // SAFETY: the verifier checks the load against the kernel's types, and catches a fault.
    unsafe { ((opaque(structure) + field as usize) as *const T).read_volatile() }
}

impl Packet for Buffer<'_> {
    #[inline(always)]
    fn udp(&self) -> Result<Udp, Skip> {
        Udp::parse_behind(self, u16::from_be(read(self.skb, Field::Protocol)), 0)
    }

    #[inline(always)]
    fn device(&self) -> u32 {
        self.device
    }

    /// A NIC or a hypervisor may have merged packets, and then says how to split them.
    #[inline(always)]
    fn is_merged(&self) -> bool {
        let end = read::<usize>(self.skb, Field::Head) + read::<u32>(self.skb, Field::End) as usize;
        // The verifier knows no type for what lies there, so a helper must read it.
        let size = opaque(end) + Field::SegmentSize as usize;
        // SAFETY: the helper checks the address.
        unsafe { bpf_probe_read_kernel(size as *const u16) != Ok(0) }
    }

    #[inline(always)]
    fn record(&self, now: u64) -> Record {
        Record::new(now, Record::KERNEL)
    }
}

impl Bytes for Buffer<'_> {
    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let mut bytes = MaybeUninit::<[u8; N]>::uninit();
        // SAFETY: the helper checks the range against the buffer, and on success fills all N bytes.
        unsafe {
            let out = bytes.as_mut_ptr().cast();
            (bpf_dynptr_read(out, N as u32, self.bytes.as_ptr(), offset as u32, 0) == 0)
                .then(|| bytes.assume_init())
        }
    }
}
