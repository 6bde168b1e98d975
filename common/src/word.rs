//! Integers shared between CPUs, and between the kernel and user space.
//!
//! Loads and stores are relaxed, the only atomic access that read-only memory allows. The
//! read-modify-write operations are full barriers on both sides.

pub(crate) use imp::{Word32, Word64, acquire};

#[cfg(not(target_arch = "bpf"))]
mod imp {
    use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
    #[cfg(not(loom))]
    use core::sync::atomic::{AtomicU32, AtomicU64, fence};

    #[cfg(loom)]
    use loom::sync::atomic::{AtomicU32, AtomicU64, fence};

    macro_rules! word {
        ($name:ident, $int:ty, $atomic:ty) => {
            #[derive(Debug, Default)]
            #[repr(transparent)]
            pub(crate) struct $name($atomic);

            impl $name {
                #[inline(always)]
                pub(crate) fn load(&self) -> $int {
                    self.0.load(Relaxed)
                }

                #[inline(always)]
                pub(crate) fn store(&self, value: $int) {
                    self.0.store(value, Relaxed);
                }

                /// Stores `new` if the word holds `old`, and tells whether it did.
                #[inline(always)]
                pub(crate) fn replace(&self, old: $int, new: $int) -> bool {
                    self.0.compare_exchange(old, new, SeqCst, Relaxed).is_ok()
                }
            }
        };
    }

    word!(Word32, u32, AtomicU32);
    word!(Word64, u64, AtomicU64);

    impl Word32 {
        /// Adds one and returns the sum.
        #[inline(always)]
        pub(crate) fn increment(&self) -> u32 {
            self.0.fetch_add(1, SeqCst).wrapping_add(1)
        }

        /// A store that is seen after all earlier ones.
        #[inline(always)]
        pub(crate) fn publish(&self, value: u32) {
            self.0.store(value, Release);
        }
    }

    /// Orders the loads before it ahead of the loads after it.
    #[inline(always)]
    pub(crate) fn acquire() {
        fence(Acquire);
    }
}

#[cfg(target_arch = "bpf")]
mod imp {
    use core::cell::UnsafeCell;
    use core::intrinsics::AtomicOrdering::SeqCst;
    use core::intrinsics::{atomic_cxchg, atomic_xadd};

    macro_rules! word {
        ($name:ident, $int:ty) => {
            #[repr(transparent)]
            pub(crate) struct $name(UnsafeCell<$int>);

            impl $name {
                #[inline(always)]
                pub(crate) fn load(&self) -> $int {
                    // SAFETY: the cell is aligned, so the JIT emits one atomic load.
                    unsafe { self.0.get().read_volatile() }
                }

                #[inline(always)]
                pub(crate) fn replace(&self, old: $int, new: $int) -> bool {
                    // SAFETY: the cell is aligned and only ever accessed atomically.
                    unsafe { atomic_cxchg::<_, { SeqCst }, { SeqCst }>(self.0.get(), old, new).1 }
                }
            }
        };
    }

    word!(Word32, u32);
    word!(Word64, u64);

    impl Word32 {
        #[inline(always)]
        pub(crate) fn increment(&self) -> u32 {
            // SAFETY: the cell is aligned and only ever accessed atomically.
            unsafe { atomic_xadd::<u32, u32, { SeqCst }>(self.0.get(), 1) }.wrapping_add(1)
        }
    }

    impl Word64 {
        #[inline(always)]
        pub(crate) fn store(&self, value: u64) {
            // SAFETY: the cell is aligned, so the JIT emits one atomic store.
            unsafe { self.0.get().write_volatile(value) }
        }
    }

    /// BPF has no fence. Each load that follows one of these takes its address from the load
    /// before it, and x86-64 and arm64 both keep such loads in order.
    #[inline(always)]
    pub(crate) fn acquire() {}
}
