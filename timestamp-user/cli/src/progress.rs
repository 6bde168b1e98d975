//! What a run shows of each second.

use std::fmt;

use quicstamp_quic::Rate;
use serde::{Deserialize, Serialize};

use crate::{Global, output};

/// A delay from fewer samples than this may not be that of the other packets.
pub(crate) const FEW_SAMPLES: u64 = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Direction {
    /// To the server.
    #[default]
    Up,
    Down,
}

impl Direction {
    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Down => "down",
        }
    }
}

/// What is unknown is `null`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Second {
    /// From 1.
    pub(crate) second: u64,
    pub(crate) direction: Direction,
    /// By what was acknowledged. A probe has none.
    pub(crate) goodput_bps: Option<u64>,
    pub(crate) samples: u64,
    pub(crate) max_queueing_delay_us: Option<f64>,
    pub(crate) rtt_us: Option<f64>,
}

impl fmt::Display for Second {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { second, samples, .. } = *self;
        write!(f, "{second:4} s  {:4}  ", self.direction.name())?;
        match (self.goodput_bps.unwrap_or(0), self.max_queueing_delay_us) {
            (0, None) => f.write_str("nothing was acknowledged"),
            (bits, None) => write!(f, "{}, and no stamp came back", Rate::from_bps(bits)),
            (bits, Some(micros)) => {
                write!(f, "{}, up to {:.1} ms in queues", Rate::from_bps(bits), micros / 1e3)?;
                if samples < FEW_SAMPLES { write!(f, ", by only {samples} stamps") } else { Ok(()) }
            }
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Lines {
    /// Print a line of JSON for each second, and then one with the result
    #[arg(long)]
    pub(crate) json_lines: bool,
}

impl Lines {
    pub(crate) fn is_json(&self, global: &Global) -> bool {
        global.json || self.json_lines
    }

    pub(crate) fn show(&self, direction: Direction, second: Second) {
        let second = Second { direction, ..second };
        if self.json_lines {
            // The result meets the same error, and reports it.
            let _ =
                serde_json::to_string(&second).map(|line| output::write((line + "\n").as_bytes()));
        } else if second.goodput_bps.is_some() {
            log::info!("{second}");
        }
    }
}
