//! The ways in which an ACK can carry time. A format is one file, and one row of the table here.

mod in_place;
mod mvfst;
mod one_way_delay;
mod receive_ts;
mod receive_ts_04;
mod time_stamp;

use std::fmt;

use crate::ack::AckType;
use crate::params::Params;
use crate::style::{Ranges, Style};
use crate::{Config, Error, Exponent};

macro_rules! formats {
    ($($(#[$attribute:meta])* $variant:ident => $spec:path,)*) => {
        /// How ACKs carry time. An endpoint offers some formats, and a connection uses one or none.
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
    /// A stamp for each packet, in frames of their own, as in revision 02 of the IETF draft. It serves
    /// multipath too.
    #[default]
    ReceiveTs => receive_ts::SPEC,
    /// A stamp for each packet, at the end of every 1-RTT ACK.
    InPlace => in_place::SPEC,
    /// One time in every 1-RTT ACK: that at which the ACK is sent.
    OneWayDelay => one_way_delay::SPEC,
    /// As [`ReceiveTs`](Self::ReceiveTs), in revision 04.
    ReceiveTs04 => receive_ts_04::SPEC,
    /// A stamp for each packet that arrived in order, in the frames of Meta's mvfst. Their precision
    /// is mvfst's choice, and 8 µs between two ends on this crate.
    Mvfst => mvfst::SPEC,
    /// The time at which an ACK is sent, in the TIME_STAMP frame of picoquic, lsquic and msquic. It
    /// succeeds [`OneWayDelay`](Self::OneWayDelay), and serves multipath too.
    TimeStamp => time_stamp::SPEC,
}

impl AckFormat {
    /// What an endpoint offers by default.
    pub const USUAL: &[Self] = &[Self::ReceiveTs04, Self::ReceiveTs];

    /// Both ends must rank the formats alike, so this order can never change.
    const BEST_FIRST: [Self; Self::ALL.len()] = [
        Self::ReceiveTs04,
        Self::ReceiveTs,
        Self::Mvfst,
        Self::InPlace,
        Self::TimeStamp,
        Self::OneWayDelay,
    ];

    /// The format's name on a command line.
    pub const fn name(self) -> &'static str {
        self.spec().name
    }

    /// Whether it has a stamp for each packet. The others have one time for each ACK.
    pub const fn stamps_each_packet(self) -> bool {
        self.spec().style.is_some()
    }
}

impl fmt::Display for AckFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl AckType {
    /// A format that is `agreed` may give a plain code another meaning.
    pub(crate) fn find(code: u64, agreed: Option<AckFormat>) -> Option<Self> {
        let frames = |format: &AckFormat| format.spec().frames;
        let tables = agreed.iter().map(frames).chain([Self::PLAIN]);
        let mut types = tables.chain(AckFormat::ALL.iter().map(frames)).flatten();
        types.find(|ty| ty.code == code).copied()
    }

    pub(crate) fn is_of(self, format: AckFormat) -> bool {
        format.spec().frames.iter().any(|ty| ty.code == self.code)
    }

    /// The same ACK in `format`, if that has one.
    pub(crate) fn extended(self, format: AckFormat) -> Option<Self> {
        format.spec().frames.iter().find(|ty| ty.plain == self.plain).copied()
    }
}

/// The formats that an endpoint offers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Formats(u8);

impl Formats {
    pub(crate) fn of(formats: &[AckFormat]) -> Self {
        Self(formats.iter().fold(0, |set, &format| set | 1 << format as u8))
    }

    fn iter(self) -> impl Iterator<Item = AckFormat> {
        AckFormat::BEST_FIRST.into_iter().filter(move |&format| self.0 & 1 << format as u8 != 0)
    }

    pub(crate) fn has(self, format: AckFormat) -> bool {
        self.iter().any(|own| own == format)
    }

    pub(crate) fn offer(self, config: &Config, out: &mut Vec<u8>) {
        self.iter().for_each(|format| (format.spec().offer)(config, out));
    }

    pub(crate) fn negotiate(self, config: &Config, ends: &Ends<'_>) -> Result<Terms, Error> {
        // Other stacks do not rank formats, and send these frames beside any other.
        let beside = self.has(AckFormat::TimeStamp).then(|| time_stamp::negotiate(config, ends));
        let takes_time_stamp =
            beside.transpose()?.flatten().is_some_and(|one| one.incoming.is_some());
        Ok(Terms { takes_time_stamp, ..self.best(config, ends)? })
    }

    fn best(self, config: &Config, ends: &Ends<'_>) -> Result<Terms, Error> {
        for format in self.iter() {
            if let Some(terms) = (format.spec().negotiate)(config, ends)? {
                return Ok(Terms { format, ..terms });
            }
        }
        // A peer may give stamps and announce nothing. The two revisions have the same frame types.
        let unannounced = [AckFormat::ReceiveTs, AckFormat::ReceiveTs04];
        let format = unannounced.into_iter().find(|&one| self.has(one));
        let is_open = config.max_timestamps > 0 && unannounced.iter().all(|&one| self.has(one));
        let presumed =
            |format| Terms { format, is_presumed: true, is_open, ..Terms::asking(config) };
        Ok(format.map_or_else(Terms::default, presumed))
    }
}

impl fmt::Debug for Formats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

pub(crate) struct Spec {
    name: &'static str,
    pub(crate) frames: &'static [AckType],
    /// How its ranges are written, if it has any.
    pub(crate) style: Option<Style>,
    /// Appends the format's transport parameters.
    offer: fn(&Config, &mut Vec<u8>),
    /// Has terms if both ends have announced the format.
    negotiate: fn(&Config, &Ends<'_>) -> Result<Option<Terms>, Error>,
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
    /// Of both directions.
    pub(crate) format: AckFormat,
    pub(crate) outgoing: Option<Outgoing>,
    /// The exponent of the peer's times, if it may send any.
    pub(crate) incoming: Option<Exponent>,
    /// Whether the peer has announced no format, and so may well lack the extension.
    pub(crate) is_presumed: bool,
    /// Whether such a peer's frames have yet to show which of two revisions they are of.
    pub(crate) is_open: bool,
    /// Whether the peer may send TIME_STAMP frames, whatever the format is.
    pub(crate) takes_time_stamp: bool,
    /// Whether the format replaces every plain ACK in 1-RTT packets.
    pub(crate) compulsory: bool,
    /// What the peer takes in mvfst's ACK_EXTENDED.
    pub(crate) features: u64,
}

impl Terms {
    /// The peer may send ranges if `config` asks for any.
    fn asking(config: &Config) -> Self {
        Self { incoming: (config.max_timestamps > 0).then_some(config.exponent), ..Self::default() }
    }

    /// The type that the plain ACK `ty` is sent as, and its Features field.
    pub(crate) fn extend(&self, ty: AckType) -> Option<(u64, Option<u64>)> {
        let with_features =
            (self.format == AckFormat::Mvfst).then(|| mvfst::extend(ty, self.features));
        with_features.flatten().or_else(|| Some((ty.extended(self.format)?.code, None)))
    }
}

/// What this end adds to its ACKs.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Outgoing {
    Ranges(Ranges),
    /// A field within them.
    TimeStamp {
        exponent: Exponent,
    },
    /// A TIME_STAMP frame beside them.
    Frame {
        exponent: Exponent,
    },
}

impl Outgoing {
    /// The most that a TIME_STAMP frame takes.
    pub(crate) const FRAME_LEN: usize = 2 + 8;
}
