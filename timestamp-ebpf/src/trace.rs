//! Read-only access to the socket buffer that GRO is about to get.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::bpf_dynptr;
use aya_ebpf::helpers::generated::bpf_dynptr_read;
use aya_ebpf::programs::BtfTracePointContext;
use quicstamp_common::packet::{Bytes, Skip, Udp};
use quicstamp_common::trace::{Field, Kfunc, SHARED_INFO};

use crate::clock;
use crate::maps::TARGET;
use crate::opaque::opaque;
use crate::stamp::Packet;

/// So many bytes are fetched at once: the IP and UDP headers, and most connection IDs.
const HEADERS: usize = 64;

/// `SKBTX_HW_TSTAMP_NETDEV`: in place of a time, the driver has left a pointer of its own.
const TIME_IS_POINTER: u8 = 1 << 5;

pub(crate) struct Buffer<'a> {
    /// A `struct sk_buff`.
    skb: usize,
    device: u32,
    /// From the network header on. Payloads lie in page fragments, which only this can read.
    bytes: &'a MaybeUninit<bpf_dynptr>,
    /// The first of those, unless they are fewer or lie in a fragment.
    headers: Option<&'a [u8; HEADERS]>,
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
    // SAFETY: the daemon turns these into calls of the kfuncs, which have these signatures. Given
    // no buffer to copy to, the second returns a pointer into the packet, or null.
    let headers = unsafe {
        let from_skb: unsafe extern "C" fn(usize, u64, *mut bpf_dynptr) -> i32 =
            core::mem::transmute(Kfunc::FromBuffer as usize);
        let slice: unsafe extern "C" fn(*const bpf_dynptr, u64, usize, usize) -> *const u8 =
            core::mem::transmute(Kfunc::Slice as usize);
        if from_skb(skb, 0, bytes.as_mut_ptr()) != 0 {
            return;
        }
        slice(bytes.as_ptr(), 0, 0, HEADERS).cast::<[u8; HEADERS]>().as_ref()
    };
    work(&Buffer { skb, device: index, bytes: &bytes, headers });
}

/// Compiles to one load, whose offset the daemon replaces.
#[inline(always)]
fn read<T: Copy>(structure: usize, field: Field) -> T {
    // SAFETY: the verifier checks the load against the kernel's types, and catches a fault.
    unsafe { ((opaque(structure) + field as usize) as *const T).read_volatile() }
}

impl Buffer<'_> {
    /// The `struct skb_shared_info`, which lies behind the buffer's head.
    #[inline(always)]
    fn shared_info(&self) -> usize {
        let end = read::<usize>(self.skb, Field::Head) + read::<u32>(self.skb, Field::End) as usize;
        // SAFETY: the daemon turns this into a call of the kfunc, which only gives the pointer a type.
        unsafe {
            let cast: unsafe extern "C" fn(usize, u64) -> usize =
                core::mem::transmute(Kfunc::Cast as usize);
            cast(end, SHARED_INFO as u64)
        }
    }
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

impl Bytes for Buffer<'_> {
    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        let offset = opaque(offset);
        if let Some(headers) = self.headers
            && offset <= HEADERS - N
        {
            // SAFETY: the bytes lie in the array, and have no alignment.
            return Some(unsafe { headers.as_ptr().add(offset).cast::<[u8; N]>().read() });
        }
        let mut bytes = MaybeUninit::<[u8; N]>::uninit();
        // SAFETY: the helper checks the range against the buffer, and on success fills all N bytes.
        unsafe {
            let out = bytes.as_mut_ptr().cast();
            (bpf_dynptr_read(out, N as u32, self.bytes.as_ptr(), offset as u32, 0) == 0)
                .then(|| bytes.assume_init())
        }
    }
}
