//! Initial and Handshake packets, in which the extensions have no place.

use super::Extension;
use super::receive::{OUTSIDE_ONE_RTT, ack_type, path_data_kind, strip};
use crate::Error;
use crate::codepoint::frame::TIME_STAMP;
use crate::frame::Frame;

impl Extension {
    /// Refuses the extensions' frames in the plaintext of an Initial or a Handshake packet.
    pub fn check_handshake_packet(mut payload: &[u8]) -> Result<(), Error> {
        while ack_type(payload, None).is_none_or(|ty| ty.addition.is_none())
            && Frame::type_of(payload) != Ok(TIME_STAMP)
        {
            if path_data_kind(payload).is_some() {
                return Err(Error::violation("path data in an Initial or a Handshake packet"));
            }
            let Ok(Some(frame)) = Frame::parse(payload) else {
                return Ok(());
            };
            payload = &payload[frame.bytes.len()..];
        }
        Err(OUTSIDE_ONE_RTT)
    }

    /// The same for a packet of this connection. mvfst sends its own ACKs in those too, so where its
    /// format is offered, they first become plain ones.
    pub fn on_handshake_packet(&self, payload: &mut [u8]) -> Result<(), Error> {
        let mut rest = &mut *payload;
        while let Ok(Some(Frame { bytes, ack, .. })) = Frame::parse(rest) {
            let (len, ack) = (bytes.len(), ack.map(|ack| (ack.ty, ack.fields)));
            let (frame, following) = rest.split_at_mut(len);
            if let Some((ty, fields)) = ack.filter(|&(ty, _)| self.tolerates(ty)) {
                strip(frame, ty.plain, fields);
            }
            rest = following;
        }
        Self::check_handshake_packet(payload)
    }
}
