//! draft-huitema-quic-1wd-00. A Time Stamp has the exponent of its sender's ACK Delay.

use super::{Outgoing, Spec, Terms};
use crate::Error;
use crate::ack::{AckType, Addition};
use crate::codepoint::{frame, param};
use crate::params;

pub(super) const SPEC: Spec = Spec {
    name: "one-way-delay",
    frames: &[
        ack(frame::TIMESTAMPED_ACK, frame::ACK),
        ack(frame::TIMESTAMPED_ACK_ECN, frame::ACK_ECN),
    ],
    style: None,
    offer: |_, out| params::put_flag(out, param::ENABLE_ONE_WAY_DELAY),
    negotiate: |_, ends| match ends.peer.get(param::ENABLE_ONE_WAY_DELAY)? {
        None => Ok(None),
        Some([]) => Ok(Some(Terms {
            outgoing: Some(Outgoing::TimeStamp { exponent: ends.own_delay_exponent }),
            incoming: Some(ends.peer_delay_exponent),
            compulsory: true,
            ..Terms::default()
        })),
        Some(_) => Err(Error::parameter("enable_one_way_delay has a value")),
    },
};

const fn ack(code: u64, plain: u64) -> AckType {
    AckType { code, name: "TIMESTAMPED_ACK", plain, addition: Some(Addition::TimeStamp) }
}
