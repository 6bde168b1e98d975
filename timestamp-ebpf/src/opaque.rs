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
