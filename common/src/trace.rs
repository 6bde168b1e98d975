//! What the tracepoint's program leaves for the daemon to fill in.
//!
//! It reads a few fields of kernel structures, whose places differ from kernel to kernel. Rust has
//! no relocations for that, so each is compiled as a placeholder, which the daemon looks up in BTF.

/// The number of the helper call that stands for `bpf_dynptr_from_skb`, which is a kfunc.
pub const PLACEHOLDER_HELPER: i32 = 0x5153_5432;

/// A field of a kernel structure. Its value is the placeholder for its offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i16)]
pub enum Field {
    /// `sk_buff.dev`
    Device = 0x7151,
    /// `sk_buff.protocol`
    Protocol,
    /// `sk_buff.head`
    Head,
    /// `sk_buff.end`
    End,
    /// `net_device.ifindex`
    Index,
    /// `net_device.nd_net.net`
    Namespace,
    /// `net.net_cookie`
    Cookie,
    /// `skb_shared_info.gso_size`
    SegmentSize,
}

/// Whose packets one program stamps: a network namespace's cookie, and the indexes of two devices
/// in it. The second is zero, unless the first has another that receives for it.
pub type Target = [u64; 3];
