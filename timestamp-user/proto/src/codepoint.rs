//! Every code point that is read or written here. Those of the extensions are provisional.

/// Frame types.
pub(crate) mod frame {
    pub(crate) const ACK: u64 = 0x02;
    pub(crate) const ACK_ECN: u64 = 0x03;
    pub(crate) const IMMEDIATE_ACK: u64 = 0x1f;
    pub(crate) const ACK_FREQUENCY: u64 = 0xaf;
    pub(crate) const PATH_ACK: u64 = 0x3e;
    pub(crate) const PATH_ACK_ECN: u64 = 0x3f;
    pub(crate) const PATH_ABANDON: u64 = 0x3e75;

    pub(crate) const ACK_RECEIVE_TIMESTAMPS: u64 = 0x0317_8307;
    pub(crate) const ACK_RECEIVE_TIMESTAMPS_ECN: u64 = 0x0317_8308;
    pub(crate) const PATH_ACK_RECEIVE_TIMESTAMPS: u64 = 0x0317_8309;
    pub(crate) const PATH_ACK_RECEIVE_TIMESTAMPS_ECN: u64 = 0x0317_830a;

    pub(crate) const MVFST_ACK_RECEIVE_TIMESTAMPS: u64 = 0xb0;
    pub(crate) const MVFST_ACK_EXTENDED: u64 = 0xb1;

    pub(crate) const TIMESTAMPED_ACK: u64 = 0x34;
    pub(crate) const TIMESTAMPED_ACK_ECN: u64 = 0x35;

    pub(crate) const TIME_STAMP: u64 = 0x2f5;

    pub(crate) const BDP: u64 = 0xebd9;
    pub(crate) const CONGESTION_DATA: u64 = 0x51_a7d1;
    pub(crate) const CONGESTION_DATA_RECALL: u64 = 0x51_a7d2;
}

/// Transport parameter ids.
pub(crate) mod param {
    pub(crate) const ACK_DELAY_EXPONENT: u64 = 0x0a;
    pub(crate) const INITIAL_MAX_PATH_ID: u64 = 0x3e;

    pub(crate) const MAX_RECEIVE_TIMESTAMPS_PER_ACK: u64 = 0x4_ac07;
    pub(crate) const RECEIVE_TIMESTAMPS_EXPONENT: u64 = 0x4_ac26;

    pub(crate) const MAX_RECEIVE_TIMESTAMPS_PER_ACK_04: u64 = 0x1fed_5311;
    pub(crate) const RECEIVE_TIMESTAMPS_EXPONENT_04: u64 = 0x1fed_5312;

    /// mvfst has these two as well.
    pub(crate) const IN_PLACE_MAX_TIMESTAMPS: u64 = 0xff0_a002;
    pub(crate) const IN_PLACE_EXPONENT: u64 = 0xff0_a003;

    pub(crate) const MVFST_ENABLED: u64 = 0xff0_a001;
    pub(crate) const MVFST_FEATURES: u64 = 0xff0_a004;

    pub(crate) const ENABLE_ONE_WAY_DELAY: u64 = 0x10de;
    pub(crate) const ENABLE_TIME_STAMP: u64 = 0x7158;

    pub(crate) const ENABLE_BDP: u64 = 0xebd9;
    pub(crate) const SUPPORT_CONGESTION_DATA: u64 = 0x51_a7d0;
}

/// The bits of the Features field in mvfst's ACK_EXTENDED.
pub(crate) mod feature {
    pub(crate) const ECN: u64 = 1;
    pub(crate) const TIMESTAMPS: u64 = 2;
    pub(crate) const ALL: u64 = ECN | TIMESTAMPS;
}
