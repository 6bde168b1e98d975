//! An earlier revision of the receive timestamps draft, which has no frame types of its own. Only
//! the negotiation tells that an ACK goes on, so it must hold for both ends or for neither.

use super::receive_ts::Ids;
use super::{Spec, Terms};
use crate::ack::{AckType, Addition};
use crate::codepoint::{frame, param};

const IDS: Ids = Ids { max: param::IN_PLACE_MAX_TIMESTAMPS, exponent: param::IN_PLACE_EXPONENT };

pub(super) const SPEC: Spec = Spec {
    name: "in-place",
    frames: &[ack(frame::ACK), ack(frame::ACK_ECN)],
    offer: |config, out| IDS.offer(config, out),
    negotiate: |config, ends| {
        let terms = IDS.negotiate(config, ends.peer)?;
        let agreed = terms.outgoing.is_some() && terms.incoming.is_some();
        Ok(if agreed { Terms { compulsory: true, ..terms } } else { Terms::default() })
    },
};

const fn ack(code: u64) -> AckType {
    AckType { code, name: "ACK", plain: code, addition: Some(Addition::Ranges) }
}
