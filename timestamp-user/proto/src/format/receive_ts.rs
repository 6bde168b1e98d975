//! draft-ietf-quic-receive-ts-02. Each direction is decided on its own.

use super::{Formats, Outgoing, Spec, Terms};
use crate::ack::{AckType, Addition};
use crate::codepoint::{frame, param};
use crate::params::{self, Params};
use crate::style::{Ranges, Style};
use crate::{AckFormat, Config, Error, Exponent};

const REVISION: Revision = Revision {
    max: param::MAX_RECEIVE_TIMESTAMPS_PER_ACK,
    exponent: param::RECEIVE_TIMESTAMPS_EXPONENT,
    style: Style::Revision02,
};

pub(super) const SPEC: Spec = Spec {
    name: "receive-ts",
    frames: &REVISION.frames(),
    style: Some(REVISION.style),
    offer: |config, out| {
        // A maximum of zero is news only to a peer that has a choice of formats.
        if config.max_timestamps > 0 || config.formats != Formats::of(&[AckFormat::ReceiveTs]) {
            REVISION.offer(config, out);
        }
    },
    negotiate: |config, ends| REVISION.negotiate(config, ends.peer),
};

/// What each revision of the draft has changed: the ids of the two parameters, and the ranges.
pub(super) struct Revision {
    pub(super) max: u64,
    pub(super) exponent: u64,
    pub(super) style: Style,
}

impl Revision {
    pub(super) const fn frames(&self) -> [AckType; 4] {
        let [ack, path_ack] = ["ACK_RECEIVE_TIMESTAMPS", "PATH_ACK_RECEIVE_TIMESTAMPS"];
        [
            self.ack(frame::ACK_RECEIVE_TIMESTAMPS, ack, frame::ACK),
            self.ack(frame::ACK_RECEIVE_TIMESTAMPS_ECN, ack, frame::ACK_ECN),
            self.ack(frame::PATH_ACK_RECEIVE_TIMESTAMPS, path_ack, frame::PATH_ACK),
            self.ack(frame::PATH_ACK_RECEIVE_TIMESTAMPS_ECN, path_ack, frame::PATH_ACK_ECN),
        ]
    }

    pub(super) const fn ack(&self, code: u64, name: &'static str, plain: u64) -> AckType {
        AckType { code, name, plain, addition: Some(Addition::Ranges(self.style)) }
    }

    pub(super) fn offer(&self, config: &Config, out: &mut Vec<u8>) {
        params::put_integer(out, self.max, config.max_timestamps.into());
        params::put_integer(out, self.exponent, config.exponent.get().into());
    }

    pub(super) fn negotiate(
        &self,
        config: &Config,
        peer: Params<'_>,
    ) -> Result<Option<Terms>, Error> {
        let Some(limit) = peer.integer(self.max)? else {
            return Ok(None);
        };
        let exponent = (limit > 0).then(|| self.exponent(peer, Exponent::default())).transpose()?;
        let outgoing = exponent.map(|exponent| self.outgoing(limit, exponent));
        Ok(Some(Terms { outgoing, ..Terms::asking(config) }))
    }

    pub(super) fn exponent(&self, peer: Params<'_>, usual: Exponent) -> Result<Exponent, Error> {
        peer.integer(self.exponent)?
            .map_or(Ok(usual), Exponent::new)
            .map_err(|_| Error::parameter("receive_timestamps_exponent is above 20"))
    }

    pub(super) const fn outgoing(&self, limit: u64, exponent: Exponent) -> Outgoing {
        Outgoing::Ranges(Ranges { style: self.style, limit, exponent })
    }
}
