//! draft-ietf-quic-receive-ts-04, as other implementations have it. Its frame types are those of
//! revision 02, so even an end that asks for no stamps announces it.

use super::Spec;
use super::receive_ts::Revision;
use crate::codepoint::param;
use crate::style::Style;

const REVISION: Revision = Revision {
    max: param::MAX_RECEIVE_TIMESTAMPS_PER_ACK_04,
    exponent: param::RECEIVE_TIMESTAMPS_EXPONENT_04,
    style: Style::Revision04,
};

pub(super) const SPEC: Spec = Spec {
    name: "receive-ts-04",
    frames: &REVISION.frames(),
    style: Some(REVISION.style),
    offer: |config, out| REVISION.offer(config, out),
    negotiate: |config, ends| REVISION.negotiate(config, ends.peer),
};
