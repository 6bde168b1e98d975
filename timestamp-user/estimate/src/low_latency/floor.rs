//! The *floor*, which is a packet's transit with no queue, and the drains that find it again.
//!
//! In a *drain* the window is less than the pipe, so the queue empties. A drain is due a [`PERIOD`] after
//! the queue was last at its lowest. Flows that share a queue see it empty at the same moment, so their
//! drains line up without a common clock.

use super::arrivals::Arrival;

/// Transits that differ by less are the same.
pub(super) const NOISE: f64 = 0.003;

/// The time between drains.
const PERIOD: f64 = 2.0;

/// On a long path the time between drains is this many pipes instead, since each drain ends in a burst.
/// Earns a queue of 12 ms under late ACKs, in place of 27.
const PERIOD_PIPES: f64 = 16.0;

/// A drain waits for other flows' drains until the queue has not fallen for this long.
const PATIENCE: f64 = 0.15;

/// A drain may end above the floor, because the route has grown or because other flows' queue is left. If
/// the queue fell during the drain, the link was full, which speaks for the second. So the floor rises
/// by `height - DOUBT * fall`. Otherwise flows that are out of step would lift each other's floors.
/// Earns a queue of 27 ms for five flows, in place of 50.
const DOUBT: f64 = 5.0;

/// The floor always rises by this share of that height, so that a wrong floor does not last.
/// Earns a queue of 27 ms for five flows, in place of 29.
const CREDIT: f64 = 0.1;

/// The floor creeps up by this many seconds in a second, and any packet that meets no queue brings it
/// back. That follows two clocks that drift apart, also through a long silence.
/// Earns 13 paths.
const DRIFT: f64 = 0.0002;

/// A queue of more than this many aims is long. Flows on this controller that share a queue keep it
/// shorter.
pub(super) const LONG: f64 = 2.4;

/// A long queue that stays flat while the delivery rate falls to this share is no queue, but a longer
/// route. The floor follows without waiting for a drain.
/// Earns 90% of a link whose route keeps changing, in place of 83%.
const COLLAPSE: f64 = 0.3;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Steady,
    /// The next arrival starts a drain.
    Due,
    /// The window is less than the pipe.
    Drain(Drain),
    /// The window is whole again, but the drain's packets are still being acknowledged.
    Refill(Drain),
}

#[derive(Clone, Copy, Debug)]
struct Drain {
    /// When this phase began.
    since: f64,
    /// The floor before the drain.
    level: f64,
    /// The least transit of the packets that were in flight when the drain began.
    before: f64,
}

/// The start of a run of rounds in which the standing queue has not moved.
#[derive(Clone, Copy, Debug, Default)]
struct Plateau {
    queue: f64,
    rate: f64,
}

/// What the floor needs to know of the flow.
#[derive(Clone, Copy, Debug)]
pub(super) struct Context {
    /// The time since the arrival before.
    pub(super) gap: f64,
    pub(super) pipe: f64,
    /// The floor may be from a short packet. A full one takes this much longer without any queue.
    pub(super) own_time: f64,
    pub(super) has_rival: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Floor {
    phase: Phase,
    pub(super) level: f64,
    /// Whether the last drain has found the floor where it was.
    pub(super) is_confirmed: bool,
    /// The least transit since the last drain began.
    pub(super) bottom: f64,
    /// `bottom` as of the last time that it fell by more than [`NOISE`].
    mark: f64,
    /// When the last packet was sent that lowered `mark`, or met no queue.
    lowest_at: f64,
    /// The transit of the arrival before.
    previous: f64,
    plateau: Plateau,
}

impl Floor {
    pub(super) fn new(first: &Arrival) -> Self {
        let level = first.transit();
        Self {
            phase: Phase::Steady,
            level,
            is_confirmed: false,
            bottom: level,
            mark: level,
            lowest_at: first.sent,
            previous: level,
            plateau: Plateau::default(),
        }
    }

    pub(super) const fn is_steady(&self) -> bool {
        matches!(self.phase, Phase::Steady | Phase::Due)
    }

    pub(super) const fn is_draining(&self) -> bool {
        matches!(self.phase, Phase::Drain(_))
    }

    pub(super) const fn drain_soon(&mut self) {
        if self.is_steady() {
            self.phase = Phase::Due;
        }
    }

    /// Starts and ends drains, and moves the floor by what they show.
    pub(super) fn follow(&mut self, arrival: &Arrival, context: Context) {
        let &Arrival { now, sent, .. } = arrival;
        let Context { gap, pipe, own_time, has_rival } = context;
        let transit = arrival.transit();
        // One packet may be late for a delayed ACK, so a drain starts from the lower of the last two.
        let lower = transit.min(self.previous);
        self.previous = transit;
        self.level = (self.level + DRIFT * gap).min(transit);
        self.bottom = self.bottom.min(transit);
        if transit < self.mark - NOISE {
            self.mark = transit;
            self.lowest_at = sent;
        }

        let is_at = |level: f64, transit: f64| (transit - level).abs() < NOISE + own_time;
        // A floor that is in doubt is checked again soon, which finds a rival sooner.
        let is_settled = self.is_confirmed || has_rival;
        let period = if is_settled { PERIOD.max(PERIOD_PIPES * pipe) } else { PERIOD };
        match self.phase {
            // A queue that empties by itself needs no drain.
            Phase::Steady if is_at(self.level, transit) => self.lowest_at = sent,
            Phase::Steady if now < self.lowest_at + period => {}
            Phase::Steady | Phase::Due => {
                self.bottom = lower;
                self.mark = lower;
                self.lowest_at = now;
                self.phase = Phase::Drain(Drain { since: now, level: self.level, before: lower });
            }
            Phase::Drain(drain) if sent <= drain.since => {
                self.lowest_at = drain.since;
                self.phase = Phase::Drain(Drain { before: self.bottom, ..drain });
            }
            // Below the old floor, the drain goes on for as long as the queue falls.
            Phase::Drain(drain) => {
                let has_waited = sent > self.lowest_at + PATIENCE;
                if is_at(drain.level, self.bottom) || has_waited || has_rival {
                    self.phase = Phase::Refill(Drain { since: now, ..drain });
                }
            }
            Phase::Refill(drain) if sent > drain.since => {
                let fall = if has_rival { 0.0 } else { drain.before - self.bottom };
                let rise = self.bottom - self.level;
                self.level += (rise - DOUBT * fall).max(CREDIT * rise);
                // On a very slow link, put the next drain off until the rate has had two round trips
                // to be measured in.
                self.lowest_at = self.lowest_at.max(now + 2.0 * (now - sent) - PERIOD);
                self.is_confirmed = is_at(drain.level, self.bottom);
                self.phase = Phase::Steady;
            }
            Phase::Refill(_) => {}
        }
    }

    /// A round has ended in which `queue` stood, and the delivery rate is now `rate`.
    pub(super) fn on_round(&mut self, queue: f64, rate: f64, aim: f64) {
        if (queue - self.plateau.queue).abs() > NOISE || queue <= LONG * aim {
            self.plateau = Plateau { queue, rate };
        } else if rate < COLLAPSE * self.plateau.rate {
            self.level += queue.min(self.plateau.queue);
        }
    }
}
