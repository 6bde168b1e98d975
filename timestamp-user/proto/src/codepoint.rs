//! Every code point of the extensions. All are provisional.

/// Frame types.
pub(crate) mod frame {
    pub(crate) const ACK: u64 = 0x02;
    pub(crate) const ACK_ECN: u64 = 0x03;
    pub(crate) const ACK_RECEIVE_TIMESTAMPS: u64 = 0x0317_8307;
    pub(crate) const ACK_RECEIVE_TIMESTAMPS_ECN: u64 = 0x0317_8308;
}

/// Transport parameter ids.
pub(crate) mod param {
    pub(crate) const MAX_RECEIVE_TIMESTAMPS_PER_ACK: u64 = 0x4_ac07;
    pub(crate) const RECEIVE_TIMESTAMPS_EXPONENT: u64 = 0x4_ac26;
}
