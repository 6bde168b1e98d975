//! What the tracepoint's program leaves for the daemon to fill in.
//!
//! It reads a few fields of kernel structures, whose places differ from kernel to kernel. Rust has
//! no relocations for that, so each is compiled as a placeholder, which the daemon looks up in BTF.

/// A function of the kernel's. Its value is the number of the helper call that stands for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Kfunc {
    /// `bpf_dynptr_from_skb`
    FromBuffer = 0x5153_5432,
    /// `bpf_rdonly_cast`
    Cast,
}

/// A structure of the kernel's. Its value is the placeholder for its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Type {
    /// `skb_shared_info`
    SharedInfo = 0x5153_5440,
    /// `in6_addr`, which serves as any 16 bytes.
    Bytes,
}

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
    /// `skb_shared_info.tx_flags`
    Flags,
    /// `skb_shared_info.hwtstamps`
    HardwareTime,
    /// `sk_buff.queue_mapping`
    Queue,
    /// `sk_buff.data`
    Data,
    /// `sk_buff.len`
    Len,
    /// `sk_buff.data_len`
    FragmentsLen,
}

/// Whose packets one program stamps: a network namespace's cookie, and the indexes of two devices
/// in it. The second is zero, unless the first has another that receives for it.
pub type Target = [u64; 3];
