//! draft-huitema-quic-ts. A frame of its own stands beside a plain ACK, and tells when that was sent.
//! Each direction is decided on its own.

use super::{Ends, Outgoing, Spec, Terms};
use crate::codepoint::param;
use crate::{Config, Error, params};

/// The bits of the parameter.
const WANTS: u64 = 1;
const SENDS: u64 = 2;

pub(super) const SPEC: Spec = Spec {
    name: "time-stamp",
    frames: &[],
    style: None,
    offer: |config, out| {
        let wants = if config.max_timestamps > 0 { WANTS } else { 0 };
        params::put_integer(out, param::ENABLE_TIME_STAMP, wants | SENDS);
    },
    negotiate,
};

pub(super) fn negotiate(config: &Config, ends: &Ends<'_>) -> Result<Option<Terms>, Error> {
    let peer = match ends.peer.integer(param::ENABLE_TIME_STAMP)? {
        None => return Ok(None),
        Some(value @ 1..=3) => value,
        Some(_) => return Err(Error::parameter("enable_timestamp is not 1, 2 or 3")),
    };
    let outgoing = Outgoing::Frame { exponent: ends.own_delay_exponent };
    let receives = peer & SENDS != 0 && config.max_timestamps > 0;
    Ok(Some(Terms {
        outgoing: (peer & WANTS != 0).then_some(outgoing),
        incoming: receives.then_some(ends.peer_delay_exponent),
        ..Terms::default()
    }))
}
