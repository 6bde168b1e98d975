//! Tells a full buffer from chance: a buffer overflows only when it is full.

/// A buffer is full beyond this share of the longest queue that it has held.
const FULL: f64 = 0.6;

/// How fast a peak of the queue fades with each packet. A loss shows only some packets later.
const FADE: f64 = 0.1;

/// A larger share of losses is no chance, but a policer, a buffer that has shrunk, or a peer that lies.
const HEAVY: f64 = 0.04;

/// That share is a mean over this many packets, and so many packets' worth of it can be saved up.
const MEMORY: f64 = 200.0;

/// The chance of a loss is a mean over this many packets that met no full buffer.
const CHANCE_MEMORY: f64 = 5000.0;

/// Chance strikes at a full buffer too. It excuses twice its share there, and up to three in a row.
const EXCUSE_GAIN: f64 = 2.0;
const EXCUSES: f64 = 3.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Losses {
    /// The longest queue of the last few packets, and of all.
    peak: f64,
    deepest: f64,
    share: f64,
    /// All losses beyond a heavy share of all packets.
    debt: f64,
    /// The packets that have met no full buffer, and those of them that were lost.
    packets: f64,
    lost: f64,
    excuses: f64,
}

impl Losses {
    /// A buffer is taken to hold the aim, until heavy losses say otherwise.
    pub(super) fn new(aim: f64) -> Self {
        Self { deepest: aim, packets: MEMORY / 2.0, ..Self::default() }
    }

    fn is_full(&self) -> bool {
        self.peak >= FULL * self.deepest
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.share > HEAVY
    }

    pub(super) fn is_in_debt(&self) -> bool {
        self.debt > 0.0
    }

    pub(super) fn on_ack(&mut self) {
        self.share -= self.share / MEMORY;
        self.debt = (self.debt - HEAVY).max(-HEAVY * MEMORY);
        if !self.is_full() {
            let kept = 1.0 - 1.0 / CHANCE_MEMORY;
            (self.packets, self.lost) = (self.packets * kept + 1.0, self.lost * kept);
        }
        self.excuses = (self.excuses + EXCUSE_GAIN * self.lost / self.packets).min(EXCUSES);
    }

    pub(super) fn on_queue(&mut self, queue: f64) {
        self.peak = queue.max(self.peak + (queue - self.peak) * FADE);
        self.deepest = self.deepest.max(queue);
    }

    /// Returns whether so many new losses are congestion.
    pub(super) fn on_loss(&mut self, packets: f64) -> bool {
        self.share += packets / MEMORY;
        self.debt += packets;
        if self.is_heavy() {
            (self.deepest, self.lost, self.excuses) = (self.peak, 0.0, 0.0);
            return true;
        }
        if !self.is_full() {
            self.lost += packets;
            return false;
        }
        let is_excused = self.excuses >= packets;
        self.excuses = (self.excuses - packets).max(0.0);
        !is_excused
    }
}
