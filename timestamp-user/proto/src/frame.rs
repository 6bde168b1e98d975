//! Walks the frames of a decrypted packet.
//!
//! A frame has no length of its own, so finding an ACK means knowing every frame before it: those
//! of RFC 9000, DATAGRAM (RFC 9221), and the extensions that quinn and noq know.

use crate::ack::AckType;
pub use crate::ack::{Ack, EcnCounts};
use crate::codepoint::frame;
use crate::path_data::Kind;
pub use crate::timestamps::{Timestamp, Timestamps};
use crate::varint::Reader;
use crate::{AckFormat, Error};

pub(crate) const PADDING: u8 = 0x00;
pub(crate) const PING: u8 = 0x01;

/// One frame. A run of PADDING counts as one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Frame<'a> {
    /// The frame type.
    pub ty: u64,
    /// The type's name in its specification.
    pub name: &'static str,
    /// The whole frame.
    pub bytes: &'a [u8],
    /// The fields, if this is an ACK of any format.
    pub ack: Option<Ack<'a>>,
    /// The length of the last field's content.
    last_len: usize,
}

impl<'a> Frame<'a> {
    /// Reads the frame at the start of `payload`. Returns `None` if its type is unknown, and with
    /// that its length.
    #[inline]
    pub fn parse(payload: &'a [u8]) -> Result<Option<Self>, Error> {
        Self::parse_agreed(payload, None)
    }

    /// Like [`parse`](Self::parse), for a 1-RTT packet between ends that have `agreed` on a format.
    /// Nothing else tells an in-place ACK from a plain one.
    #[inline(always)]
    pub fn parse_agreed(
        payload: &'a [u8],
        agreed: Option<AckFormat>,
    ) -> Result<Option<Self>, Error> {
        let mut reader = Reader(payload);
        let ty = reader.varint()?;
        let mut last_len = 0;
        let (name, ack) = if let Some((name, fields)) = layout(ty) {
            for field in fields {
                last_len = field.skip(&mut reader)?;
            }
            (name, None)
        } else if let Some(ack_type) = AckType::find(ty, agreed) {
            (ack_type.name, Some(Ack::parse(ack_type, payload, &mut reader)?))
        } else {
            return Ok(None);
        };
        Ok(Some(Self { ty, name, bytes: reader.since(Reader(payload)), ack, last_len }))
    }

    /// The frame of a `payload` that is all one STREAM or DATAGRAM frame with no length, as nearly
    /// every packet of a transfer is. The extensions have nothing to do within such a packet.
    #[inline(always)]
    pub(crate) fn sole_data(payload: &'a [u8]) -> Option<Self> {
        let (&ty, rest) = payload.split_first()?;
        let (name, integers) = match ty {
            0x08 | 0x09 => ("STREAM", 1),
            0x0c | 0x0d => ("STREAM", 2),
            0x30 => ("DATAGRAM", 0),
            _ => return None,
        };
        let data = (0..integers).try_fold(rest, |rest, _| rest.get(1 << (rest.first()? >> 6)..))?;
        Some(Self { ty: ty.into(), name, bytes: payload, ack: None, last_len: data.len() })
    }

    /// The type of the frame at the start of `payload`, known or not.
    #[inline]
    pub fn type_of(payload: &[u8]) -> Result<u64, Error> {
        Reader(payload).varint()
    }

    /// Whether the frame obliges its receiver to send an ACK.
    #[inline]
    pub fn elicits_ack(&self) -> bool {
        self.ack.is_none() && !matches!(self.ty, 0x00 | frame::TIME_STAMP) && !self.closes()
    }

    /// The value of a TIME_STAMP frame as on the wire, before `ack_delay_exponent` is applied.
    pub fn time_stamp(&self) -> Option<u64> {
        let mut reader = (self.ty == frame::TIME_STAMP).then_some(Reader(self.bytes))?;
        reader.skip(1).and_then(|()| reader.varint()).ok()
    }

    /// Whether the frame has no length, and so takes the rest of its packet.
    pub fn is_unbounded(&self) -> bool {
        matches!(layout(self.ty), Some((_, [.., Field::Rest])))
    }

    #[inline]
    pub(crate) fn closes(&self) -> bool {
        matches!(self.ty, 0x1c | 0x1d)
    }

    #[inline]
    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.ty, 0x08..=0x0f)
    }

    #[inline]
    pub(crate) fn is_endless_stream(&self) -> bool {
        self.is_stream() && self.ty & 0x02 == 0
    }

    #[inline]
    pub(crate) fn is_datagram(&self) -> bool {
        matches!(self.ty, 0x30 | 0x31)
    }

    /// Whether the frame is one of the extensions': an ACK with time in it, a TIME_STAMP, or path data.
    pub fn is_extension(&self) -> bool {
        match &self.ack {
            Some(ack) => ack.ty.addition.is_some(),
            None => self.ty == frame::TIME_STAMP || Kind::find(self.ty).is_some(),
        }
    }

    /// The frames of `payload`, each with its offset, up to the first that is unknown or malformed.
    pub(crate) fn all(
        payload: &'a [u8],
        agreed: Option<AckFormat>,
    ) -> impl Iterator<Item = (usize, Self)> {
        let at =
            move |offset| Some((offset, Self::parse_agreed(&payload[offset..], agreed).ok()??));
        std::iter::successors(at(0), move |(offset, last)| at(offset + last.bytes.len()))
    }

    /// Whether a packet with this frame may be on a path that is only being tried.
    pub(crate) fn is_probing(&self) -> bool {
        matches!(self.ty, 0x00 | 0x18 | 0x1a | 0x1b | 0x3e78 | 0x9f_81a6 | 0x9f_81a7)
    }

    /// The application's bytes in a STREAM or a DATAGRAM frame.
    #[inline]
    pub(crate) fn data_len(&self) -> usize {
        if self.is_stream() || self.is_datagram() { self.last_len } else { 0 }
    }

    /// The path that a PATH_ABANDON frame names.
    #[inline]
    pub(crate) fn abandoned_path(&self) -> Option<u32> {
        let mut reader = (self.ty == frame::PATH_ABANDON).then_some(Reader(self.bytes))?;
        reader.skip(1).and_then(|()| reader.path_id()).ok()
    }
}

#[derive(Clone, Copy)]
enum Field {
    Integer,
    Fixed(u8),
    /// An integer, and that many bytes.
    Prefixed,
    /// A byte, and that many bytes.
    ConnectionId,
    Zeros,
    Statistics,
    /// Statistics, and an integrity tag unless there are none.
    Protected,
    /// The rest of the packet.
    Rest,
}

impl Field {
    /// Returns the length of the field's content, where it has one.
    #[inline]
    fn skip(self, reader: &mut Reader<'_>) -> Result<usize, Error> {
        let len = match self {
            Self::Integer => return reader.skip(1).map(|()| 0),
            Self::Statistics => return reader.skip_statistics().map(|_| 0),
            Self::Protected if reader.skip_statistics()? == 0 => 0,
            Self::Fixed(len) => len.into(),
            Self::Prefixed | Self::Protected => reader.varint()?,
            Self::ConnectionId => reader.take(1)?[0].into(),
            Self::Zeros => reader.0.iter().take_while(|&&byte| byte == PADDING).count() as u64,
            Self::Rest => reader.0.len() as u64,
        };
        reader.take(len).map(<[u8]>::len)
    }
}

/// The name and the fields of each frame but the ACKs.
#[inline]
const fn layout(ty: u64) -> Option<(&'static str, &'static [Field])> {
    use Field::{ConnectionId, Fixed, Integer, Prefixed, Protected, Rest, Statistics, Zeros};

    Some(match ty {
        0x00 => ("PADDING", &[Zeros]),
        0x01 => ("PING", &[]),
        0x04 => ("RESET_STREAM", &[Integer; 3]),
        0x05 => ("STOP_SENDING", &[Integer; 2]),
        0x06 => ("CRYPTO", &[Integer, Prefixed]),
        0x07 => ("NEW_TOKEN", &[Prefixed]),
        0x08 | 0x09 => ("STREAM", &[Integer, Rest]),
        0x0a | 0x0b => ("STREAM", &[Integer, Prefixed]),
        0x0c | 0x0d => ("STREAM", &[Integer, Integer, Rest]),
        0x0e | 0x0f => ("STREAM", &[Integer, Integer, Prefixed]),
        0x10 => ("MAX_DATA", &[Integer]),
        0x11 => ("MAX_STREAM_DATA", &[Integer; 2]),
        0x12 | 0x13 => ("MAX_STREAMS", &[Integer]),
        0x14 => ("DATA_BLOCKED", &[Integer]),
        0x15 => ("STREAM_DATA_BLOCKED", &[Integer; 2]),
        0x16 | 0x17 => ("STREAMS_BLOCKED", &[Integer]),
        0x18 => ("NEW_CONNECTION_ID", &[Integer, Integer, ConnectionId, Fixed(16)]),
        0x19 => ("RETIRE_CONNECTION_ID", &[Integer]),
        0x1a => ("PATH_CHALLENGE", &[Fixed(8)]),
        0x1b => ("PATH_RESPONSE", &[Fixed(8)]),
        0x1c => ("CONNECTION_CLOSE", &[Integer, Integer, Prefixed]),
        0x1d => ("CONNECTION_CLOSE", &[Integer, Prefixed]),
        0x1e => ("HANDSHAKE_DONE", &[]),
        frame::IMMEDIATE_ACK => ("IMMEDIATE_ACK", &[]),
        0x30 => ("DATAGRAM", &[Rest]),
        0x31 => ("DATAGRAM", &[Prefixed]),
        frame::ACK_FREQUENCY => ("ACK_FREQUENCY", &[Integer; 4]),
        frame::PATH_ABANDON => ("PATH_ABANDON", &[Integer; 2]),
        0x3e76 => ("PATH_STATUS_BACKUP", &[Integer; 2]),
        0x3e77 => ("PATH_STATUS_AVAILABLE", &[Integer; 2]),
        0x3e78 => ("PATH_NEW_CONNECTION_ID", &[Integer, Integer, Integer, ConnectionId, Fixed(16)]),
        0x3e79 => ("PATH_RETIRE_CONNECTION_ID", &[Integer; 2]),
        0x3e7a => ("MAX_PATH_ID", &[Integer]),
        0x3e7b => ("PATHS_BLOCKED", &[Integer]),
        0x3e7c => ("PATH_CIDS_BLOCKED", &[Integer; 2]),
        0x3d_7f90 => ("ADD_ADDRESS", &[Integer, Fixed(6)]),
        0x3d_7f91 => ("ADD_ADDRESS", &[Integer, Fixed(18)]),
        0x3d_7f92 => ("REACH_OUT", &[Integer, Fixed(6)]),
        0x3d_7f93 => ("REACH_OUT", &[Integer, Fixed(18)]),
        0x3d_7f94 => ("REMOVE_ADDRESS", &[Integer]),
        0x9f_81a6 => ("OBSERVED_ADDRESS", &[Integer, Fixed(6)]),
        0x9f_81a7 => ("OBSERVED_ADDRESS", &[Integer, Fixed(18)]),
        frame::TIME_STAMP => ("TIME_STAMP", &[Integer]),
        frame::BDP => ("BDP", &[Integer, Integer, Integer, Prefixed]),
        frame::CONGESTION_DATA => ("CONGESTION_DATA", &[Protected, Statistics]),
        frame::CONGESTION_DATA_RECALL => ("CONGESTION_DATA_RECALL", &[Statistics, Prefixed]),
        _ => return None,
    })
}
