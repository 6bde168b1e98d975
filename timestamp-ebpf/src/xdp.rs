//! Read-only access to the frame under the XDP program.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::bpf_xdp_load_bytes;
use aya_ebpf::programs::XdpContext;
use quicstamp_common::packet::{Bytes, Skip, Udp};

use crate::clock;
use crate::opaque::opaque;
use crate::stamp::Packet;

/// The verifier tracks direct access up to 65,535 bytes. No first buffer is half that long.
const MAX_DIRECT_OFFSET: usize = 0x7fff;

pub(crate) struct Frame<'a> {
    context: &'a XdpContext,
    start: usize,
    /// The end of the first buffer.
    end: usize,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub(crate) fn new(context: &'a XdpContext) -> Self {
        Self { context, start: context.data(), end: context.data_end() }
    }
}

impl Packet for Frame<'_> {
    #[inline(always)]
    fn udp(&self) -> Result<Udp, Skip> {
        Udp::parse(self)
    }

    #[inline(always)]
    fn device(&self) -> u32 {
        self.context.ingress_ifindex() as u32
    }

    #[inline(always)]
    fn is_merged(&self) -> bool {
        false
    }

    #[inline(always)]
    fn hardware(&self) -> Option<(u64, u32)> {
        Some((clock::ask(self.context.ctx as usize)?, self.context.rx_queue_index()))
    }
}

impl Bytes for Frame<'_> {
    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        if offset <= MAX_DIRECT_OFFSET {
            // The mask changes nothing. Linux 6.1 forgets the bound of a value that was spilled.
            let at = opaque(self.start + (opaque(offset) & MAX_DIRECT_OFFSET));
            if at + N <= self.end {
                // SAFETY: the bytes lie in the first buffer, and an array of them has no alignment.
                return Some(unsafe { (at as *const [u8; N]).read() });
            }
        }
        // A jumbo frame, or a NIC that splits headers from payload, continues in other buffers.
        let mut bytes = MaybeUninit::<[u8; N]>::uninit();
        // SAFETY: the helper checks the range against the frame, and on success fills all N bytes.
        unsafe {
            let out = bytes.as_mut_ptr().cast();
            (bpf_xdp_load_bytes(self.context.ctx, offset as u32, out, N as u32) == 0)
                .then(|| bytes.assume_init())
        }
    }
}
