//! The frames that Meta's mvfst sends by default.
//!
//! mvfst scales both directions by its own exponent. So both take the peer's, and this end always
//! announces the same one, on which two such ends then agree.

use super::receive_ts::Revision;
use super::{Ends, Spec, Terms, in_place};
use crate::ack::{AckType, Addition};
use crate::codepoint::{feature, frame, param};
use crate::style::Style;
use crate::{Config, Error, Exponent, params};

const REVISION: Revision = Revision { style: Style::Mvfst, ..in_place::REVISION };

pub(super) const SPEC: Spec = Spec {
    name: "mvfst",
    frames: &[
        REVISION.ack(frame::MVFST_ACK_RECEIVE_TIMESTAMPS, "ACK_RECEIVE_TIMESTAMPS", frame::ACK),
        AckType {
            code: frame::MVFST_ACK_EXTENDED,
            name: "ACK_EXTENDED",
            plain: frame::ACK,
            addition: Some(Addition::Features),
        },
    ],
    style: Some(REVISION.style),
    offer: |config, out| {
        params::put_integer(out, param::MVFST_ENABLED, 1);
        REVISION.offer(config.clone().exponent(Exponent::MVFST), out);
        params::put_integer(out, param::MVFST_FEATURES, feature::ALL);
    },
    negotiate,
};

fn negotiate(_: &Config, Ends { peer, .. }: &Ends<'_>) -> Result<Option<Terms>, Error> {
    if peer.integer(param::MVFST_ENABLED)? != Some(1) {
        return Ok(None);
    }
    let exponent = REVISION.exponent(*peer, Exponent::MVFST)?;
    let limit = peer.integer(REVISION.max)?.filter(|&limit| limit > 0);
    Ok(Some(Terms {
        outgoing: limit.map(|limit| REVISION.outgoing(limit, exponent)),
        incoming: Some(exponent),
        features: peer.integer(param::MVFST_FEATURES)?.unwrap_or(0),
        ..Terms::default()
    }))
}

/// ACK_EXTENDED and its features for the plain ACK `ty`, if the peer `accepts` them.
pub(super) fn extend(ty: AckType, accepts: u64) -> Option<(u64, Option<u64>)> {
    let features = if ty.has_ecn() { feature::ALL } else { feature::TIMESTAMPS };
    (!ty.has_path() && accepts & features == features)
        .then_some((frame::MVFST_ACK_EXTENDED, Some(features)))
}
