//! The program's maps. The daemon finds them by these names.

use aya_ebpf::bindings::{BPF_F_INNER_MAP, BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::btf_maps::lpm_trie::Key;
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, HashMap, LpmTrie, PerCpuArray};
use aya_ebpf::macros::btf_map;
use quicstamp_common::clock::{MappingWords, QUEUES};
use quicstamp_common::maps::{
    ADDRESS_BITS, Address, Counter, Counters, MAX_LISTENERS, MAX_PREFIXES, MAX_ROUTES, Memo,
    PORT_WORDS, Route, address, port_bit, route, wildcard_route,
};
use quicstamp_common::packet::Endpoint;
use quicstamp_common::ring::{Block, Blocks};
use quicstamp_common::trace::Target;

use crate::opaque::opaque;

/// `BPF_F_INNER_MAP` lets each listener's array have its own length.
type BlockArray =
    Array<[u64; size_of::<Block>() / 8], 1, { (BPF_F_MMAPABLE | BPF_F_INNER_MAP) as usize }>;

#[btf_map]
static PORTS: Array<u64, PORT_WORDS> = Array::new();

#[btf_map]
static ROUTES: HashMap<Route, u32, MAX_ROUTES, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();

#[btf_map]
static LOCAL: LpmTrie<Address, u8, MAX_PREFIXES> = LpmTrie::new();

#[btf_map]
static LISTENERS: ArrayOfMaps<BlockArray, MAX_LISTENERS> = ArrayOfMaps::new();

/// See [`Memo`].
#[btf_map]
static EPOCH: Array<[u64; 1], 1> = Array::new();

#[btf_map]
static MEMOS: Array<[u64; 1], MAX_LISTENERS> = Array::new();

// The daemon makes these anew for each interface.

#[btf_map]
pub(crate) static CLOCK: Array<MappingWords, 1> = Array::new();

/// Since the daemon last looked.
#[btf_map]
pub(crate) static LEAST_LAG: Array<[u64; 1], 1> = Array::new();

#[btf_map]
pub(crate) static DOUBTED: Array<[u64; 1], 1> = Array::new();

/// By receive queue. Each has a cache line, since each has a CPU.
#[btf_map]
pub(crate) static NEWEST: Array<[u64; 8], QUEUES> = Array::new();

#[btf_map]
pub(crate) static TARGET: Array<Target, 1> = Array::new();

#[btf_map]
static COUNTERS: PerCpuArray<Counters, 1> = PerCpuArray::new();

/// The first word of an array's element, which other CPUs read and write too.
pub(crate) struct Word(*mut u64);

impl Word {
    #[inline(always)]
    pub(crate) fn at<const N: usize, const LEN: usize>(
        array: &Array<[u64; N], LEN>,
        index: u32,
    ) -> Option<Self> {
        array.get_ptr_mut(index).map(|element| Self(element.cast()))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> u64 {
        // SAFETY: the element is aligned, and valid while the program runs.
        unsafe { self.0.read_volatile() }
    }

    #[inline(always)]
    pub(crate) fn set(&self, value: u64) {
        // SAFETY: as above.
        unsafe { self.0.write_volatile(value) }
    }
}

#[inline(always)]
pub(crate) fn port_is_registered(port: u16) -> bool {
    let (word, bit) = port_bit(port);
    PORTS.get(word).is_some_and(|word| word & bit != 0)
}

/// Adds one to a counter of this CPU, and returns the sum.
#[inline(always)]
pub(crate) fn count(counter: Counter) -> u64 {
    // SAFETY: the element belongs to this CPU, on which the next packet waits for this one.
    let counters = COUNTERS.get_ptr_mut(0).map(|counters| unsafe { &mut *counters });
    let Some(value) = counters.and_then(|counters| counters.get_mut(counter as usize)) else {
        return 0;
    };
    *value += 1;
    *value
}

/// A trie's key is packed, and the verifier refuses its words unless they lie on multiples of 8.
#[repr(C, align(8))]
struct Aligned(u32, Key<Address>);

/// The array that holds a listener's rings.
pub(crate) struct Listener(&'static BlockArray);

impl Listener {
    #[inline(always)]
    pub(crate) fn at(local: &Endpoint) -> Option<Self> {
        let memo = Memo::of(Word::at(&EPOCH, 0)?.get(), local);
        let word = Word::at(&MEMOS, memo.place())?;
        let number = match memo.recall(word.get()) {
            Some(number) => number,
            None => Self::number(local).inspect(|&number| word.set(memo.word(number)))?,
        };
        LISTENERS.get(number).map(Self)
    }

    #[inline(always)]
    fn number(local: &Endpoint) -> Option<u32> {
        // SAFETY: RCU keeps the element's memory valid while the program runs.
        let find = |route: Route| ROUTES.get_ptr(route).map(|number| unsafe { *number });
        if let Some(number) = find(route(local)) {
            return Some(number);
        }
        let number = find(wildcard_route(local))?;
        LOCAL.get(&Aligned(0, Key::new(ADDRESS_BITS, address(local))).1).map(|_| number)
    }
}

impl Blocks for Listener {
    #[inline(always)]
    fn block(&self, index: u32) -> Option<&Block> {
        // The verifier allows no arithmetic on the pointer ahead of the test for null.
        let element = opaque(self.0.get_ptr_mut(index)? as usize);
        // SAFETY: an element has a block's size and alignment, and any bits are a valid block.
        Some(unsafe { &*(element as *const Block) })
    }
}
