//! The frames in which an end tells its peer about their path, for now or for a later connection.

mod bdp;
mod congestion;
mod statistic;

use std::time::Duration;

pub use self::bdp::{Bdp, EnableBdp};
pub use self::congestion::{CongestionData, Roles, Sealed};
pub use self::statistic::{NetworkType, PathTuple, Permille, Statistic};
use crate::Error;
use crate::codepoint::frame;
pub use crate::exchange::{Exchange, Wanted};
use crate::varint::{self, Reader};

/// One such frame.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathData {
    /// A BDP frame.
    Bdp(Bdp),
    /// A CONGESTION_DATA frame.
    Congestion(CongestionData),
    /// A CONGESTION_DATA_RECALL frame.
    Recall(Sealed),
}

impl PathData {
    /// The longest frame that a connection can send: the largest reserve, less what an ACK may need.
    pub const MAX_LEN: usize = crate::Reserve::MAX - 8;

    /// Reads the frame at the start of `payload`, if it is one of these.
    pub fn parse(payload: &[u8]) -> Result<Option<Self>, Error> {
        let reader = &mut Reader(payload);
        Ok(Some(match reader.varint()? {
            frame::BDP => Self::Bdp(Bdp::read(reader)?),
            frame::CONGESTION_DATA => Self::Congestion(CongestionData::read(reader)?),
            frame::CONGESTION_DATA_RECALL => Self::Recall(Sealed::read(reader)?),
            _ => return Ok(None),
        }))
    }

    /// The frame as on the wire.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        varint::put(&mut out, self.kind().code());
        match self {
            Self::Bdp(bdp) => bdp.write(&mut out),
            Self::Congestion(data) => data.write(&mut out),
            Self::Recall(sealed) => sealed.write(&mut out),
        }
        out
    }

    pub(crate) const fn kind(&self) -> Kind {
        match self {
            Self::Bdp(_) => Kind::Bdp,
            Self::Congestion(_) => Kind::Congestion,
            Self::Recall(_) => Kind::Recall,
        }
    }
}

/// In the order in which they are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Recall,
    Bdp,
    Congestion,
}

impl Kind {
    pub(crate) const ALL: [Self; 3] = [Self::Recall, Self::Bdp, Self::Congestion];

    pub(crate) fn find(code: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.code() == code)
    }

    const fn code(self) -> u64 {
        match self {
            Self::Recall => frame::CONGESTION_DATA_RECALL,
            Self::Bdp => frame::BDP,
            Self::Congestion => frame::CONGESTION_DATA,
        }
    }
}

/// Rounds up, so that a short time does not become none.
fn millis(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000).min(varint::MAX.into()) as u64
}
