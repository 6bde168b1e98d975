//! Hides values from the optimiser, and from the verifier.

/// Hides where a value came from. The optimiser would otherwise drop or rearrange checks
/// on the strength of facts that the verifier does not know.
#[inline(always)]
pub(crate) fn opaque(mut value: usize) -> usize {
    // SAFETY: the template is a comment, so no instruction runs.
    unsafe {
        core::arch::asm!("/* {} */", inout(reg) value, options(nomem, nostack, preserves_flags))
    };
    value
}

/// Has the verifier forget the range of `value`, by way of a number that it knows nothing of.
#[inline(always)]
pub(crate) fn unbounded(value: usize, unknown: u64) -> usize {
    opaque(value ^ unknown as usize) ^ unknown as usize
}
