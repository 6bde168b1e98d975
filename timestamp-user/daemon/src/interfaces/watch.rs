//! Watches whether the program on one device gets its packets, and says so.

use std::time::{Duration, Instant};

use super::attachment::Attachment;
use super::drivers::{self, Blindness};
use super::sight::{Counts, NIC_LAG, Sight, State};
use crate::Mode;
use crate::host::Device;

pub(super) struct Watch {
    mode: Mode,
    program_id: u32,
    sight: Sight,
    /// What the device's settings let expect. A packet that is seen overrules it.
    expected: Option<Blindness>,
    /// What the log has been told.
    pub(super) blind: Option<String>,
    /// The modes that have been blind here, so that `auto` does not go back and forth.
    pub(super) failed: Vec<Mode>,
}

impl Watch {
    pub(super) fn new(device: &Device, attachment: &Attachment) -> Self {
        let lag = if device.kind.is_empty() { NIC_LAG } else { Duration::ZERO };
        let mut watch = Self {
            mode: attachment.mode(),
            program_id: attachment.program_id,
            sight: Sight::new(Instant::now(), device.received().unwrap_or(u64::MAX), lag),
            expected: None,
            blind: None,
            failed: Vec::new(),
        };
        watch.follow(device, attachment);
        watch
    }

    /// Takes note of a change to the device, or of another attachment.
    pub(super) fn follow(&mut self, device: &Device, attachment: &Attachment) {
        if attachment.mode() != self.mode {
            let failed = std::mem::take(&mut self.failed);
            *self = Self { failed, ..Self::new(device, attachment) };
        } else if attachment.program_id != self.program_id {
            self.program_id = attachment.program_id;
            self.sight.restart(Instant::now(), device.received().unwrap_or(u64::MAX));
        }
        let expected = (self.mode == Mode::Trace).then(|| drivers::skips_tracepoint(device));
        let expected = expected.flatten();
        if std::mem::replace(&mut self.expected, expected) != expected {
            // What it has seen so far says nothing of the new settings. But only a packet ends blindness.
            self.look(device, attachment);
            if self.sight.state != State::Blind {
                self.sight.state = State::Untried;
            }
        }
        self.report(device);
    }

    /// Reads the counters, and returns what is known of the program if that is news.
    pub(super) fn look(&mut self, device: &Device, attachment: &Attachment) -> Option<State> {
        let counts = Counts { received: device.received().ok()?, seen: attachment.program.seen() };
        let news = self.sight.look(Instant::now(), counts)?;
        if news == State::Blind && !self.failed.contains(&self.mode) {
            self.failed.push(self.mode);
        }
        Some(news)
    }

    pub(super) fn sees(&self) -> bool {
        self.sight.state == State::Sees
    }

    /// Brings [`blind`](Self::blind) and the log up to date.
    pub(super) fn report(&mut self, device: &Device) {
        let blind = match self.sight.state {
            State::Sees => None,
            State::Untried | State::Misses => {
                self.expected.map(|Blindness { cause, cure }| format!("{cause}; {cure}"))
            }
            State::Blind => {
                let Blindness { cause, cure } = drivers::explain_blindness(device, self.mode);
                Some(format!("packets arrive and the program sees none, likely as {cause}; {cure}"))
            }
        };
        match (&self.blind, &blind) {
            (None, Some(why)) => {
                log::warn!("{} is blind in {} mode: {why}", device.name, self.mode)
            }
            (Some(_), None) => log::info!("{} is no longer blind", device.name),
            _ => {}
        }
        self.blind = blind;
    }
}
