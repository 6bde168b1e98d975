//! The ways in which an ACK can carry time. A format is one file, and one row of the table here.

mod in_place;
mod one_way_delay;
mod receive_ts;

use std::fmt;

use crate::ack::AckType;
use crate::params::Params;
use crate::{Config, Error, Exponent};

macro_rules! formats {
    ($($(#[$attribute:meta])* $variant:ident => $spec:path,)*) => {
        /// How ACKs carry time. An endpoint uses one format, and ends that differ send plain ACKs.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum AckFormat {
            $($(#[$attribute])* $variant,)*
        }

        impl AckFormat {
            /// Every format.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) const fn spec(self) -> &'static Spec {
                match self {
                    $(Self::$variant => &$spec,)*
                }
            }
        }
    };
}

formats! {
    /// A stamp for each packet, in frames of their own. The only format that serves multipath.
    #[default]
    ReceiveTs => receive_ts::SPEC,
    /// A stamp for each packet, at the end of every 1-RTT ACK.
    InPlace => in_place::SPEC,
    /// One time in every 1-RTT ACK: that at which the ACK is sent.
    OneWayDelay => one_way_delay::SPEC,
}

impl AckFormat {
    /// The format's name on a command line.
    pub const fn name(self) -> &'static str {
        self.spec().name
    }
}

impl fmt::Display for AckFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

pub(crate) struct Spec {
    name: &'static str,
    pub(crate) frames: &'static [AckType],
    /// Appends the format's transport parameters.
    pub(crate) offer: fn(&Config, &mut Vec<u8>),
    pub(crate) negotiate: fn(&Config, &Ends<'_>) -> Result<Terms, Error>,
}

/// What the transport parameters of both ends say.
pub(crate) struct Ends<'a> {
    pub(crate) peer: Params<'a>,
    pub(crate) own_delay_exponent: Exponent,
    pub(crate) peer_delay_exponent: Exponent,
}

/// What has been agreed. The default is plain ACKs both ways.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Terms {
    pub(crate) outgoing: Option<Outgoing>,
    /// The exponent of the peer's times, if it may send any.
    pub(crate) incoming: Option<Exponent>,
    /// Whether the format replaces every plain ACK in 1-RTT packets.
    pub(crate) compulsory: bool,
}

/// What this end adds to its ACKs.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Outgoing {
    Ranges { limit: u64, exponent: Exponent },
    TimeStamp { exponent: Exponent },
}
