//! Read-only access to the socket buffer that GRO is about to get.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_dynptr;
use aya_ebpf::helpers::generated::bpf_dynptr_read;
use aya_ebpf::programs::BtfTracePointContext;
use quicstamp_common::packet::{Bytes, Skip, Udp};
use quicstamp_common::trace::{Field, Kfunc, Type};

use crate::clock;
use crate::maps::TARGET;
use crate::opaque::opaque;
use crate::stamp::Packet;

/// `SKBTX_HW_TSTAMP_NETDEV`: in place of a time, the driver has left a pointer of its own.
const TIME_IS_POINTER: u8 = 1 << 5;

pub(crate) struct Buffer {
    /// A `struct sk_buff`.
    skb: usize,
    device: u32,
    /// Where its network header is, and how many bytes follow that before the first page fragment.
    data: usize,
    linear: usize,
    /// Room for a view of all of it. The verifier lets nothing else use that stack afterwards.
    whole: *mut bpf_dynptr,
}

/// Calls `work` if the packet is this program's. A tracepoint fires for every device of the host.
#[inline(always)]
pub(crate) fn with_buffer(context: &BtfTracePointContext, work: impl FnOnce(&Buffer)) {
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
    let linear = read::<u32>(skb, Field::Len).wrapping_sub(read(skb, Field::FragmentsLen));
    let (data, mut whole) = (read(skb, Field::Data), MaybeUninit::uninit());
    work(&Buffer { skb, device: index, data, linear: linear as usize, whole: whole.as_mut_ptr() });
}

/// Gives an address a type, so that the verifier lets it be read. This compiles to nothing.
#[inline(always)]
fn cast(address: usize, to: Type) -> usize {
    // SAFETY: the daemon turns this into a call of the kfunc, which has this signature.
    unsafe {
        let cast: unsafe extern "C" fn(usize, u64) -> usize =
            core::mem::transmute(Kfunc::Cast as usize);
        cast(address, to as u64)
    }
}

/// Compiles to one load, whose offset the daemon replaces.
#[inline(always)]
fn read<T: Copy>(structure: usize, field: Field) -> T {
    // SAFETY: the verifier checks the load against the kernel's types, and catches a fault.
    unsafe { ((opaque(structure) + field as usize) as *const T).read_volatile() }
}

impl Buffer {
    /// The `struct skb_shared_info`, which lies behind the buffer's head.
    #[inline(always)]
    fn shared_info(&self) -> usize {
        let end = read::<usize>(self.skb, Field::Head) + read::<u32>(self.skb, Field::End) as usize;
        cast(end, Type::SharedInfo)
    }
}

impl Packet for Buffer {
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
        read::<u16>(self.shared_info(), Field::SegmentSize) != 0
    }

    #[inline(always)]
    fn hardware(&self) -> Option<(u64, u32)> {
        clock::ask(0)?;
        let info = self.shared_info();
        let is_time = read::<u8>(info, Field::Flags) & TIME_IS_POINTER == 0;
        let nic = if is_time { read(info, Field::HardwareTime) } else { 0 };
        Some((nic, read::<u16>(self.skb, Field::Queue).into()))
    }
}

impl Bytes for Buffer {
    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        const { assert!(N <= 16) };
        if offset + N <= self.linear {
            // SAFETY: the bytes lie in the buffer's head, and an array of them has no alignment.
            return Some(unsafe {
                (cast(self.data + offset, Type::Bytes) as *const [u8; N]).read()
            });
        }
        // Page fragments can be read only through two calls.
        let mut bytes = MaybeUninit::<[u8; N]>::uninit();
        // SAFETY: the daemon turns the first into a call of the kfunc, which has this signature. The
        // helper checks the range against the buffer, and on success fills all N bytes.
        unsafe {
            let from_skb: unsafe extern "C" fn(usize, u64, *mut bpf_dynptr) -> i32 =
                core::mem::transmute(Kfunc::FromBuffer as usize);
            let out = bytes.as_mut_ptr().cast();
            (from_skb(self.skb, 0, self.whole) == 0
                && bpf_dynptr_read(out, N as u32, self.whole, offset as u32, 0) == 0)
                .then(|| bytes.assume_init())
        }
    }
}
