//! Tells a full buffer from chance: a buffer overflows only when it is full.

/// A buffer is full beyond this share of the longest queue that it has held.
const FULL: f64 = 0.6;

/// A peak of the queue fades by this share with each packet. It must last a little, since a loss is
/// found only some packets later.
const FADE: f64 = 0.1;

/// A larger share of losses is no chance, but a policer, a buffer that has shrunk, or a peer that lies.
const HEAVY: f64 = 0.04;

/// That share is a mean over this many packets.
const MEMORY: f64 = 200.0;

/// Packets that are found lost together, as in a fade or an outage, have one cause. They count as at
/// most this many.
/// Earns 29 paths.
const BURST: f64 = 2.0;

/// The chance of a loss is a mean over this many packets that met no full buffer.
const CHANCE_MEMORY: f64 = 5000.0;

/// Chance strikes at a full buffer too. So each packet earns this many times that chance in *excuses*,
/// and a loss at a full buffer that finds a whole excuse is no congestion.
/// Earns 6 paths.
const EXCUSE_GAIN: f64 = 2.0;

/// No more excuses are saved up.
const MOST_EXCUSES: f64 = 3.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Losses {
    /// The longest queue of the last few packets.
    peak: f64,
    /// The longest queue of all, which is taken for the buffer's size.
    deepest: f64,
    /// The share of the recent packets that were lost.
    share: f64,
    /// By how many packets all losses exceed a [`HEAVY`] share of all packets. It is negative on a good
    /// path, down to that share of [`CHANCE_MEMORY`].
    debt: f64,
    /// The packets that have met no full buffer.
    packets: f64,
    /// The losses among those.
    lost: f64,
    excuses: f64,
}

impl Losses {
    /// A buffer is taken to hold the aim, until heavy losses say otherwise.
    pub(super) fn new(aim: f64) -> Self {
        Self {
            deepest: aim,
            debt: -HEAVY * CHANCE_MEMORY,
            packets: MEMORY / 2.0,
            ..Self::default()
        }
    }

    fn is_full(&self) -> bool {
        self.peak >= FULL * self.deepest
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.share > HEAVY
    }

    /// Whether the losses have been heavy over a long time, with every packet of a burst counted.
    pub(super) fn has_been_heavy(&self) -> bool {
        self.debt > 0.0
    }

    pub(super) fn on_ack(&mut self) {
        self.share -= self.share / MEMORY;
        self.debt = (self.debt - HEAVY).max(-HEAVY * CHANCE_MEMORY);
        if !self.is_full() {
            let kept = 1.0 - 1.0 / CHANCE_MEMORY;
            self.packets = self.packets * kept + 1.0;
            self.lost *= kept;
        }
        self.excuses = (self.excuses + EXCUSE_GAIN * self.lost / self.packets).min(MOST_EXCUSES);
    }

    pub(super) fn on_queue(&mut self, queue: f64) {
        self.peak = queue.max(self.peak + (queue - self.peak) * FADE);
        self.deepest = self.deepest.max(queue);
    }

    /// This many packets are found lost together. Returns whether that is congestion.
    pub(super) fn on_loss(&mut self, packets: f64) -> bool {
        // A peer that rarely sends ACKs could make any loss look like a few bursts. So while the losses
        // in all are heavy, every packet of a burst counts.
        let counted = if self.has_been_heavy() { packets } else { packets.min(BURST) };
        self.debt += packets;
        self.share += counted / MEMORY;
        if self.is_heavy() {
            self.deepest = self.peak;
            self.lost = 0.0;
            self.excuses = 0.0;
            return true;
        }
        if !self.is_full() {
            self.lost += 1.0;
            return false;
        }
        let is_excused = self.excuses >= 1.0;
        self.excuses = (self.excuses - 1.0).max(0.0);
        !is_excused
    }
}
