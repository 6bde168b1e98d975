//! The RTT, losses and probe timeouts, as in RFC 9002.

use std::time::Duration;

use crate::receiver::MAX_ACK_DELAY;
use crate::source::Part;

#[derive(Clone, Copy)]
pub(crate) struct Sent {
    pub(crate) time: Duration,
    pub(crate) part: Part,
    is_in_flight: bool,
}

pub(crate) struct Losses {
    pub(crate) packets: Vec<Sent>,
    pub(crate) is_persistent: bool,
}

pub(crate) struct Recovery {
    /// By number.
    pub(crate) sent: Vec<Sent>,
    /// None before this one is in flight.
    oldest: usize,
    pub(crate) in_flight: u64,
    pub(crate) largest_acked: Option<usize>,
    pub(crate) smoothed: Duration,
    latest: Duration,
    least: Duration,
    variation: Duration,
    loss_time: Option<Duration>,
    timeouts: u32,
}

impl Recovery {
    /// As after a handshake over `rtt`.
    pub(crate) fn new(rtt: Duration) -> Self {
        Self {
            sent: Vec::new(),
            oldest: 0,
            in_flight: 0,
            largest_acked: None,
            smoothed: rtt,
            latest: rtt,
            least: rtt,
            variation: rtt / 2,
            loss_time: None,
            timeouts: 0,
        }
    }

    /// Returns the packet's number.
    pub(crate) fn on_sent(&mut self, time: Duration, part: Part) -> usize {
        self.in_flight += part.size();
        self.sent.push(Sent { time, part, is_in_flight: true });
        self.sent.len() - 1
    }

    /// Returns the packet, unless it has been given up.
    pub(crate) fn remove(&mut self, number: usize) -> Option<Sent> {
        let packet = &mut self.sent[number];
        std::mem::take(&mut packet.is_in_flight).then(|| {
            self.in_flight -= packet.part.size();
            *packet
        })
    }

    /// The largest packet of an ACK was `held` by the peer.
    pub(crate) fn on_ack(&mut self, now: Duration, largest: usize, held: Duration) {
        self.timeouts = 0;
        if self.largest_acked < Some(largest) {
            self.largest_acked = Some(largest);
            self.latest = now - self.sent[largest].time;
            self.least = self.least.min(self.latest);
            let rtt =
                if self.latest >= self.least + held { self.latest - held } else { self.latest };
            self.variation = (3 * self.variation + self.smoothed.abs_diff(rtt)) / 4;
            self.smoothed = (7 * self.smoothed + rtt) / 8;
        }
    }

    fn probe_timeout(&self) -> Duration {
        self.smoothed + (4 * self.variation).max(Duration::from_millis(1)) + MAX_ACK_DELAY
    }

    pub(crate) fn timer(&self) -> Option<Duration> {
        let last = self.sent.last().filter(|_| self.in_flight > 0);
        self.loss_time.or_else(|| Some(last?.time + self.probe_timeout() * (1 << self.timeouts)))
    }

    /// Returns how many probes are to be sent. If none, packets are lost by now.
    pub(crate) fn on_timer(&mut self) -> u8 {
        if self.loss_time.is_some() {
            return 0;
        }
        self.timeouts = (self.timeouts + 1).min(16);
        2
    }

    pub(crate) fn find_losses(&mut self, now: Duration) -> Losses {
        let (largest, mut packets) = (self.largest_acked.unwrap_or(0), Vec::new());
        let (mut run_start, mut is_persistent) = (None, false);
        self.loss_time = None;
        while self.oldest < largest {
            let Sent { time, is_in_flight, .. } = self.sent[self.oldest];
            if is_in_flight {
                let due = time + self.smoothed.max(self.latest) * 9 / 8;
                if due > now && self.oldest + 3 > largest {
                    self.loss_time = Some(due);
                    break;
                }
                is_persistent |= time - *run_start.get_or_insert(time) > 3 * self.probe_timeout();
                packets.extend(self.remove(self.oldest));
            } else {
                run_start = None;
            }
            self.oldest += 1;
        }
        Losses { packets, is_persistent }
    }
}
