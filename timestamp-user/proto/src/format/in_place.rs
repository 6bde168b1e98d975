//! An earlier revision of the receive timestamps draft, which has no frame types of its own. Only
//! the negotiation tells that an ACK goes on, so it must hold for both ends or for neither.

use super::receive_ts::Revision;
use super::{Spec, Terms};
use crate::codepoint::{frame, param};
use crate::style::Style;

pub(super) const REVISION: Revision = Revision {
    max: param::IN_PLACE_MAX_TIMESTAMPS,
    exponent: param::IN_PLACE_EXPONENT,
    style: Style::Revision02,
};

pub(super) const SPEC: Spec = Spec {
    name: "in-place",
    frames: &[
        REVISION.ack(frame::ACK, "ACK", frame::ACK),
        REVISION.ack(frame::ACK_ECN, "ACK", frame::ACK_ECN),
    ],
    style: Some(REVISION.style),
    offer: |config, out| {
        if config.max_timestamps > 0 {
            REVISION.offer(config, out);
        }
    },
    negotiate: |config, ends| {
        // mvfst means its own frames by the same two parameters.
        if ends.peer.get(param::MVFST_ENABLED)?.is_some() {
            return Ok(None);
        }
        let terms = REVISION.negotiate(config, ends.peer)?;
        let agreed = terms.filter(|terms| terms.outgoing.is_some() && terms.incoming.is_some());
        Ok(agreed.map(|terms| Terms { compulsory: true, ..terms }))
    },
};
