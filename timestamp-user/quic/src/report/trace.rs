//! A record of each packet, for logs and traces.

use std::time::Instant;

use quicstamp_proto::frame::Frame;
use quicstamp_proto::{AckFormat, Exponent, Level, Packet};

/// A 0-RTT or a 1-RTT packet that a connection has sent or received.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traced {
    /// Whether this end sent it.
    pub sent: bool,
    /// When it was encrypted, or when it arrived: by its stamp, or else by its decryption.
    pub time: Instant,
    /// Its path, which is 0 without multipath.
    pub path: u32,
    /// Its number on that path.
    pub packet_number: u64,
    /// Its size in bytes, with its header and its tag.
    pub size: usize,
    /// Whether it obliges its receiver to send an ACK.
    pub elicits_ack: bool,
    /// The extensions' frames in it, as on the wire. `quicstamp_proto::frame` reads them.
    pub frames: Vec<u8>,
    /// The format and the exponent to read an ACK among them by. Two formats share their frame types.
    pub format: Option<(AckFormat, Exponent)>,
}

impl Traced {
    pub(crate) fn received(
        packet: Packet,
        mut payload: &[u8],
        size: usize,
        format: Option<(AckFormat, Exponent)>,
        time: Instant,
    ) -> Self {
        let (mut elicits_ack, mut frames) = (false, Vec::new());
        let format = format.filter(|_| packet.level == Level::OneRtt);
        let agreed = format.map(|(format, _)| format);
        while let Ok(Some(frame)) = Frame::parse_agreed(payload, agreed) {
            elicits_ack |= frame.elicits_ack();
            if frame.is_extension() {
                frames.extend(frame.bytes);
            }
            payload = &payload[frame.bytes.len()..];
        }
        Self {
            sent: false,
            time,
            path: packet.path,
            packet_number: packet.number,
            size,
            elicits_ack,
            frames,
            format,
        }
    }
}
