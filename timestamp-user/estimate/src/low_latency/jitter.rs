//! How unevenly the path delivers.
//!
//! Jitter holds packets up, and those behind them in order then arrive with them, in a *bunch*. A queue
//! at a bottleneck never does that: it spaces packets out. So bunches tell jitter from a queue.

use super::arrivals::Arrival;

/// Packets that arrive this many times faster than the delivery rate are in one bunch.
const BUNCH_SPEED: f64 = 20.0;

/// The means over bunches span this many packets.
const BUNCH_MEMORY: f64 = 200.0;

/// Jitter at its worst is about this many times its mean effect. The mean packet has half a bunch ahead
/// of it, and jitter holds up three or four bunches at a time. Earns 52 paths.
const GAIN: f64 = 7.0;

/// Jitter counts for at most this long, since on a radio link the room for it turns into queue.
const LIMIT: f64 = 0.03;

/// A peer that uploads too sends no ACK while its own window is full. An ACK that ends a silence of this
/// long, and covers more than [`WITHHELD_PACKETS`], was held back like that and shows no jitter. Room for
/// it would turn into a queue, the peer's upload would yield to that, and its ACKs would get rarer still.
/// Earns 70% of the link for each of two such uploads on real quinn, in place of 95% and 14%.
const WITHHELD_TIME: f64 = 0.02;

/// quinn sends bursts of ten packets, and this is two of them. A slow flow's own bursts must not
/// pass for ACKs that were held back.
const WITHHELD_PACKETS: f64 = 20.0;

/// The mean wait of packets that came alone spans this many of them.
const LONE_MEMORY: f64 = 16.0;

/// A mean wait of lone packets up to this long comes from a queue or a timer. The rest is jitter.
const LONE_SLACK: f64 = 0.0025;

#[derive(Clone, Debug, Default)]
pub(super) struct Jitter {
    /// The bytes of the present bunch.
    bunch: f64,
    /// The mean of the bytes that are ahead of a packet in its bunch.
    mean_ahead: f64,
    /// The time without arrivals before the present bunch.
    silence: f64,
    /// The mean of `silence`, over all packets. It counts as zero for the first of a bunch.
    mean_silence: f64,
    /// The mean wait of packets that had none of this flow's ahead of them.
    lone_wait: f64,
}

impl Jitter {
    /// `gap` is the time since the arrival before, and `packet` the size of a full packet.
    pub(super) fn note_bunch(&mut self, arrival: &Arrival, gap: f64, rate: f64, packet: f64) {
        let ahead = (self.bunch - BUNCH_SPEED * rate * gap).max(0.0);
        self.bunch = ahead + arrival.bytes;
        if ahead == 0.0 {
            self.silence = gap;
        }
        let silence = if ahead > 0.0 && arrival.is_stamped { self.silence } else { 0.0 };
        self.mean_silence += (silence - self.mean_silence) / BUNCH_MEMORY;
        // One ACK for more than the usual two packets is a bunch of its own.
        let packets = if arrival.is_stamped { 1.0 } else { (arrival.bytes / packet).max(1.0) };
        let was_withheld = gap > WITHHELD_TIME && packets > WITHHELD_PACKETS;
        let within = if was_withheld { 0.0 } else { (packets - 2.0).max(0.0) * packet / 2.0 };
        self.mean_ahead += (ahead + within - self.mean_ahead) * (packets / BUNCH_MEMORY).min(1.0);
    }

    /// The packet has `waited`, of which it took `own_time` to cross the bottleneck.
    pub(super) fn note_wait(&mut self, gap: f64, waited: f64, own_time: f64) {
        let came_alone = waited <= gap;
        if came_alone {
            self.lone_wait += (waited - own_time - self.lone_wait) / LONE_MEMORY;
        }
    }

    /// The part of a wait that jitter explains. A competing flow's queue holds up lone packets too, but
    /// makes no bunches. So both signs must agree.
    /// Earns 14 paths, and 91% of a link for video under jitter, in place of 16%.
    pub(super) fn explained_wait(&self, rate: f64) -> f64 {
        let by_bunches = (GAIN * self.mean_ahead / rate).min(LIMIT);
        (GAIN * (self.lone_wait - LONE_SLACK)).clamp(0.0, by_bunches)
    }

    /// The time for which jitter keeps packets in flight, beyond a queue of `aim`.
    pub(super) fn room(&self, rate: f64, aim: f64) -> f64 {
        // Wi-Fi that saves power delivers only now and then, and needs room for the whole silence.
        // Earns no path, as none is drawn like that, but such a link is otherwise given up.
        let most = LIMIT.max(self.mean_silence);
        (GAIN * self.mean_ahead / rate - aim).clamp(0.0, most)
    }
}
