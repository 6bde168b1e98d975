/// Spreads each bit of `value` over the result. It is a bijection, which slots rely on.
///
/// This is no cryptographic hash. Keyed with a secret, it keeps a remote sender from aiming at a
/// ring or a bucket. BPF has no 128-bit product, which rules the usual fast hashes out.
#[inline(always)]
pub(crate) const fn mix(mut value: u64) -> u64 {
    /// 2^64 divided by the golden ratio, which is odd.
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    value = (value ^ (value >> 32)).wrapping_mul(MULTIPLIER);
    value = (value ^ (value >> 29)).wrapping_mul(MULTIPLIER);
    value ^ (value >> 32)
}
