//! draft-ietf-quic-receive-ts-02. Each direction is decided on its own.

use super::{Outgoing, Spec, Terms};
use crate::ack::{AckType, Addition};
use crate::codepoint::{frame, param};
use crate::params::{self, Params};
use crate::{Config, Error, Exponent};

const IDS: Ids = Ids {
    max: param::MAX_RECEIVE_TIMESTAMPS_PER_ACK,
    exponent: param::RECEIVE_TIMESTAMPS_EXPONENT,
};

pub(super) const SPEC: Spec = Spec {
    name: "receive-ts",
    frames: &[
        ack(frame::ACK_RECEIVE_TIMESTAMPS, frame::ACK),
        ack(frame::ACK_RECEIVE_TIMESTAMPS_ECN, frame::ACK_ECN),
        path_ack(frame::PATH_ACK_RECEIVE_TIMESTAMPS, frame::PATH_ACK),
        path_ack(frame::PATH_ACK_RECEIVE_TIMESTAMPS_ECN, frame::PATH_ACK_ECN),
    ],
    offer: |config, out| IDS.offer(config, out),
    negotiate: |config, ends| IDS.negotiate(config, ends.peer),
};

const fn ack(code: u64, plain: u64) -> AckType {
    AckType { code, name: "ACK_RECEIVE_TIMESTAMPS", plain, addition: Some(Addition::Ranges) }
}

const fn path_ack(code: u64, plain: u64) -> AckType {
    AckType { name: "PATH_ACK_RECEIVE_TIMESTAMPS", ..ack(code, plain) }
}

/// The ids of the two parameters, which each revision of the draft has changed.
pub(super) struct Ids {
    pub(super) max: u64,
    pub(super) exponent: u64,
}

impl Ids {
    pub(super) fn offer(&self, config: &Config, out: &mut Vec<u8>) {
        if config.max_timestamps > 0 {
            params::put_integer(out, self.max, config.max_timestamps.into());
            params::put_integer(out, self.exponent, config.exponent.get().into());
        }
    }

    pub(super) fn negotiate(&self, config: &Config, peer: Params<'_>) -> Result<Terms, Error> {
        let mut outgoing = None;
        if let Some(limit @ 1..) = peer.integer(self.max)? {
            let exponent = Exponent::new(peer.integer(self.exponent)?.unwrap_or(0))
                .map_err(|_| Error::parameter("receive_timestamps_exponent is above 20"))?;
            outgoing = Some(Outgoing::Ranges { limit, exponent });
        }
        let incoming = (config.max_timestamps > 0).then_some(config.exponent);
        Ok(Terms { outgoing, incoming, compulsory: false })
    }
}
