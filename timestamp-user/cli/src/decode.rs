//! `quicstamp decode`

mod dump;
mod hex;
mod literal;
mod path_data;

use std::fmt;
use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use quicstamp_proto::frame::{Ack, EcnCounts, Frame, Timestamp};
use quicstamp_proto::{AckFormat, Exponent};
use serde::Serialize;

use self::path_data::PathFields;
use crate::{Global, output, text};

/// The largest UDP payload fits several times over, however its hex is spaced.
const MAX_INPUT: u64 = 1 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A packet's decrypted payload, as hex, a hex dump, or as a program prints bytes; without it, or with -, standard input is read
    hex: Vec<String>,
    /// The receiver's receive_timestamps_exponent [default: 0, or 3 in mvfst's frames], or for a Time Stamp
    /// the sender's ack_delay_exponent [default: 3]
    #[arg(long, value_name = "N", value_parser = exponent)]
    exponent: Option<Exponent>,
    /// The format, where the frame type does not tell [default: receive-ts, or else receive-ts-04]
    #[arg(long, value_name = "FORMAT", value_parser = crate::ack_formats())]
    ack_format: Option<AckFormat>,
    /// The base of the numbers in a list, where they could be either
    #[arg(long, value_parser = PossibleValuesParser::new(["10", "16"]).try_map(|text| text.parse::<u32>()))]
    radix: Option<u32>,
}

fn exponent(text: &str) -> Result<Exponent> {
    Ok(Exponent::new(text.parse().context("use a number from 0 to 20")?)?)
}

pub(crate) fn run(args: &Args, global: &Global) -> Result<()> {
    let text = match &args.hex[..] {
        [] if io::stdin().is_terminal() => {
            bail!("give the frames in hex, as an argument or on standard input")
        }
        [] => read_input()?,
        [dash] if dash == "-" => read_input()?,
        words => words.join(" "),
    };
    let text = text.trim_start_matches('\u{feff}');
    let payload = match &literal::parse(text, args.radix)?[..] {
        [] => dump::parse(text)?.map_or_else(|| hex::parse(text), Ok)?,
        [payload] => payload.clone(),
        several => {
            let formats = args.ack_format.as_ref().map_or(AckFormat::USUAL, std::slice::from_ref);
            let reads = |bytes: &[u8], &format| Report::new(bytes, format, args.exponent).is_ok();
            let fits = |bytes: &&Vec<u8>| formats.iter().any(|format| reads(bytes, format));
            match Vec::from_iter(several.iter().filter(fits))[..] {
                [payload] => payload.clone(),
                _ => bail!("the list may be decimal or hex; say which with --radix 10 or 16"),
            }
        }
    };
    let read = |format| Report::new(&payload, format, args.exponent);
    let report = match (read(args.ack_format.unwrap_or_default()), args.ack_format) {
        (first, Some(_)) => first?,
        // The two revisions share their frame types.
        (Ok(report), None) => {
            if read(AckFormat::ReceiveTs04)
                .is_ok_and(|other| other.to_string() != report.to_string())
            {
                log::warn!(
                    "this is read as receive-ts; it could also be --ack-format receive-ts-04"
                );
            }
            report
        }
        (Err(error), None) => {
            let report = read(AckFormat::ReceiveTs04).or(Err(error))?;
            log::info!("this is read as receive-ts-04");
            report
        }
    };
    output::print(global.json, &report, &report)
}

fn read_input() -> Result<String> {
    let mut input = Vec::new();
    io::stdin().take(MAX_INPUT + 1).read_to_end(&mut input)?;
    ensure!(input.len() as u64 <= MAX_INPUT, "the input is over 1 MiB; give one packet's payload");
    text::decode(input).context("the input is not UTF-8 text; give hex, such as `xxd` prints")
}

#[derive(Serialize)]
pub(crate) struct Report {
    frames: Vec<Explained>,
}

#[derive(Serialize)]
struct Explained {
    #[serde(rename = "type")]
    ty: u64,
    name: &'static str,
    length: usize,
    /// Of a TIME_STAMP frame, or of an ACK that has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    time_stamp_us: Option<u64>,
    #[serde(flatten)]
    ack: Option<AckFields>,
    #[serde(flatten)]
    path_data: Option<PathFields>,
    timestamps: Vec<Arrival>,
}

#[derive(Serialize)]
struct AckFields {
    #[serde(skip_serializing_if = "Option::is_none")]
    path_id: Option<u32>,
    largest_acknowledged: u64,
    ack_delay: u64,
    /// Smallest and largest of each.
    ranges: Vec<[u64; 2]>,
    ecn: Option<Ecn>,
}

#[derive(Serialize)]
struct Ecn {
    ect0: u64,
    ect1: u64,
    ce: u64,
}

#[derive(Serialize)]
struct Arrival {
    packet_number: u64,
    time_us: u64,
}

impl Report {
    pub(crate) fn new(
        payload: &[u8],
        format: AckFormat,
        exponent: Option<Exponent>,
    ) -> Result<Self> {
        let (mut frames, mut offset) = (Vec::new(), 0);
        while offset < payload.len() {
            let frame = Explained::new(&payload[offset..], format, exponent)
                .with_context(|| format!("frame {} at byte {offset}", frames.len() + 1))?;
            offset += frame.length;
            frames.push(frame);
        }
        Ok(Self { frames })
    }
}

impl Explained {
    fn new(payload: &[u8], format: AckFormat, exponent: Option<Exponent>) -> Result<Self> {
        let frame = Frame::parse_agreed(payload, Some(format))?;
        let ticks = frame
            .as_ref()
            .and_then(|frame| frame.time_stamp().or_else(|| frame.ack.as_ref()?.time_stamp));
        let time = |ticks| {
            let time = exponent.unwrap_or(Exponent::DEFAULT_ACK_DELAY).time(ticks);
            time.context("the Time Stamp exceeds 2^62-1 microseconds")
        };
        let Some(Frame { ty, name, bytes, ack, .. }) = frame else {
            bail!(
                "type {:#x} is unknown; give the decrypted payload without the packet's header, \
                 and for in-place ACKs add --ack-format in-place",
                Frame::type_of(payload)?
            );
        };
        let section = ack.as_ref().and_then(|ack| ack.timestamps);
        let timestamps = section
            .map(|section| section.decode(exponent.unwrap_or(section.usual_exponent())))
            .transpose()?
            .into_iter()
            .flatten();
        let arrival = |Timestamp { packet_number, time, .. }| Arrival {
            packet_number,
            time_us: time.as_micros() as u64,
        };
        Ok(Self {
            ty,
            name,
            length: bytes.len(),
            time_stamp_us: ticks.map(time).transpose()?.map(|time| time.as_micros() as u64),
            ack: ack.as_ref().map(AckFields::new),
            path_data: PathFields::new(bytes)?,
            timestamps: timestamps.map(arrival).collect(),
        })
    }
}

impl AckFields {
    fn new(ack: &Ack<'_>) -> Self {
        Self {
            path_id: ack.path,
            largest_acknowledged: ack.largest,
            ack_delay: ack.delay,
            ranges: ack.ranges().map(|range| [*range.start(), *range.end()]).collect(),
            ecn: ack.ecn.map(|EcnCounts { ect0, ect1, ce }| Ecn { ect0, ect1, ce }),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Explained { ty, name, length, time_stamp_us, ack, path_data, timestamps } in
            &self.frames
        {
            writeln!(f, "{name} (type {ty:#04x}, length {length})")?;
            if let Some(ack) = ack {
                write!(f, "{ack}")?;
            }
            if let Some(time) = time_stamp_us {
                writeln!(f, "  sent {time} µs after the connection began")?;
            }
            if let Some(fields) = path_data {
                write!(f, "{fields}")?;
            }
            for Arrival { packet_number, time_us } in timestamps {
                writeln!(f, "  packet {packet_number} arrived {time_us} µs after the basis")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for AckFields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let range = |&[low, high]: &[u64; 2]| {
            if low == high { low.to_string() } else { format!("{low}-{high}") }
        };
        let ranges: Vec<_> = self.ranges.iter().map(range).collect();
        let path = self.path_id.map(|id| format!(" on path {id}")).unwrap_or_default();
        writeln!(
            f,
            "  acknowledges {}{path}, with ACK Delay {}",
            ranges.join(", "),
            self.ack_delay
        )?;
        match self.ecn {
            Some(Ecn { ect0, ect1, ce }) => {
                writeln!(f, "  ECT(0) {ect0}, ECT(1) {ect1}, ECN-CE {ce}")
            }
            None => Ok(()),
        }
    }
}
