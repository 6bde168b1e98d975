//! The memory of a listener's rings. Any change here is a new [`LAYOUT_VERSION`].

use crate::LAYOUT_VERSION;
use crate::word::{Word32, Word64};

/// How many rings form a group, from which a connection picks one.
pub const WAYS: u32 = 4;

/// The model checker needs a ring that two writes lap.
pub(super) const SLOTS_PER_BLOCK: u32 = if cfg!(loom) { 2 } else { 256 };
/// Twice as many buckets as slots keeps most chains at one slot.
pub(super) const BUCKETS_PER_SLOT: u32 = 2;
pub(super) const BUCKETS_PER_BLOCK: u32 = SLOTS_PER_BLOCK * BUCKETS_PER_SLOT;

/// How many rings a listener has, and how many stamps each one keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Geometry {
    rings: u32,
    depth: u32,
}

impl Geometry {
    /// The most rings of a listener.
    pub const MAX_RINGS: u32 = 16_384;
    /// The least depth of a ring.
    pub const MIN_DEPTH: u32 = SLOTS_PER_BLOCK;
    /// The greatest depth of a ring.
    pub const MAX_DEPTH: u32 = 1 << 20;

    /// Takes `rings` if it is a multiple of [`WAYS`], and `depth` if it is a power of two, both
    /// within their limits.
    pub const fn new(rings: u32, depth: u32) -> Option<Self> {
        let rings_fit = rings != 0 && rings <= Self::MAX_RINGS && rings.is_multiple_of(WAYS);
        let depth_fits = depth >= Self::MIN_DEPTH && depth <= Self::MAX_DEPTH;
        if rings_fit && depth_fits && depth.is_power_of_two() {
            Some(Self { rings, depth })
        } else {
            None
        }
    }

    /// The number of rings.
    #[inline(always)]
    pub const fn rings(self) -> u32 {
        self.rings
    }

    /// The number of stamps that a ring keeps.
    #[inline(always)]
    pub const fn depth(self) -> u32 {
        self.depth
    }

    /// The number of blocks that hold the rings.
    pub const fn blocks(self) -> u32 {
        self.first_block(self.rings / WAYS, 0)
    }

    /// The size of those blocks.
    pub const fn bytes(self) -> u64 {
        self.blocks() as u64 * size_of::<Block>() as u64
    }

    #[inline(always)]
    pub(super) const fn first_block(self, group: u32, way: u32) -> u32 {
        (group * WAYS + way).wrapping_mul(self.depth / SLOTS_PER_BLOCK)
    }
}

/// Describes a listener. The daemon writes it once, before anyone else sees the rings.
///
/// It holds all that a later daemon needs to adopt the rings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Header {
    /// The [`LAYOUT_VERSION`]. It comes first in every layout.
    pub version: u32,
    /// The index of the device that the socket is bound to, or zero.
    pub device: u32,
    /// The secret of the hashes.
    pub key: u64,
    /// The shape of the rings.
    pub geometry: Geometry,
    /// The address that the socket is bound to, IPv4-mapped for an IPv4 socket.
    pub address: [u8; 16],
    /// The port that the socket is bound to.
    pub port: u16,
    /// The length of the listener's connection IDs.
    pub id_len: u8,
    /// One if an IPv6 socket takes no IPv4.
    pub only_v6: u8,
    /// The user who registered.
    pub uid: u32,
    /// The kernel's cookie of the socket that registered first.
    pub cookie: u64,
    /// Zero.
    pub reserved: u64,
}

impl Header {
    /// Whether this build can read the `len` bytes of rings that begin with this header.
    pub const fn describes(&self, len: u64) -> bool {
        let Geometry { rings, depth } = self.geometry;
        self.version == LAYOUT_VERSION
            && Geometry::new(rings, depth).is_some()
            && self.geometry.bytes() == len
    }
}

/// One element of a listener's array. All zeros is an empty block.
///
/// A BPF array has one element type, so every block has room for what only a few use: the
/// listener's first block holds its header, and a group's first block its owners and heads.
#[repr(C)]
pub struct Block {
    header: Header,
    owners: Line<[Word64; WAYS as usize], 32>,
    heads: [Line<Word32, 60>; WAYS as usize],
    pub(super) buckets: [Word32; BUCKETS_PER_BLOCK as usize],
    pub(super) slots: [Slot; SLOTS_PER_BLOCK as usize],
}

/// Pads a value to a cache line, so that CPUs that write to different rings do not contend.
#[repr(C)]
struct Line<T, const PADDING: usize>(T, [u8; PADDING]);

#[cfg_attr(loom, derive(Default))]
#[repr(C)]
pub(super) struct Slot {
    /// This slot's position in the ring above that of the next older slot in its chain.
    pub(super) link: Word64,
    pub(super) record: Word64,
    pub(super) check: Word64,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Header>() == 64 && size_of::<Block>() == 8576);

impl Block {
    /// The listener's header, if this is its first block.
    #[inline(always)]
    pub const fn header(&self) -> &Header {
        &self.header
    }

    #[inline(always)]
    pub(super) const fn owner(&self, way: u32) -> &Word64 {
        &self.owners.0[(way % WAYS) as usize]
    }

    /// The position of the newest slot of a ring.
    #[inline(always)]
    pub(super) const fn head(&self, way: u32) -> &Word32 {
        &self.heads[(way % WAYS) as usize].0
    }
}

#[cfg(all(test, loom))]
impl Block {
    pub(super) fn empty() -> Self {
        Self {
            // SAFETY: a header is plain integers.
            header: unsafe { core::mem::zeroed() },
            owners: Line(Default::default(), [0; _]),
            heads: core::array::from_fn(|_| Line(Word32::default(), [0; _])),
            buckets: Default::default(),
            slots: Default::default(),
        }
    }
}

/// An array of blocks: a BPF map in the kernel, and a slice in user space.
pub trait Blocks {
    /// The block at `index`.
    fn block(&self, index: u32) -> Option<&Block>;
}

impl Blocks for [Block] {
    #[inline(always)]
    fn block(&self, index: u32) -> Option<&Block> {
        self.get(index as usize)
    }
}
