use super::*;

/// A sender that collects samples, and its peer.
struct Link(End, End);

impl Link {
    fn new() -> Self {
        let mut sender = End::facing(&revision_02());
        sender.extension.collect(true);
        Self(sender, End::facing(&revision_02()))
    }

    /// Sends a packet at `sent`, which the peer says arrived at `received`, and acks it at `acked`.
    fn round_trip(&mut self, sent: u64, received: u64, acked: u64) -> Vec<u8> {
        let number = self.0.next_packet;
        self.0.send(&PING, sent);
        self.1.pings([(number, received)]);
        let ack = self.1.ack([number]);
        self.0.receive(number, &ack, acked).unwrap();
        ack
    }
}

#[test]
fn a_sample_joins_what_was_sent_with_what_was_reported() {
    let mut link = Link::new();
    let ack = link.round_trip(100, 5150, 200);
    let sample = link.0.samples[0];
    assert_eq!((sample.packet_number, sample.size), (0, 27));
    assert_eq!((sample.sent, sample.received.as_micros(), sample.acked), (at(100), 5150, at(200)));

    link.0.receive(1, &ack, 300).unwrap();
    assert_eq!(link.0.samples.len(), 1, "a repeated timestamp");
}

#[test]
fn samples_come_in_their_order_of_arrival() {
    let mut link = Link::new();
    (0..3).for_each(|_| drop(link.0.send(&PING, 10)));
    link.1.pings([(1, 20), (2, 21), (0, 22)]);
    link.0.receive(0, &link.1.ack(0..3), 30).unwrap();
    assert_eq!(link.0.sampled(), [1, 2, 0]);
}

#[test]
fn the_round_trip_leaves_out_how_long_the_peer_held_each_packet() {
    let mut link = Link::new();
    link.0.send(&PING, 100);
    link.0.send(&PING, 130);
    link.1.pings([(0, 5150), (1, 5180)]);
    link.0.receive(0, &link.1.send(&hex("02 01 0a 00 01"), 0), 310).unwrap();
    let times = |sample: &Sample| (sample.held.as_micros(), sample.rtt().as_micros());
    assert_eq!(Vec::from_iter(link.0.samples.iter().map(times)), [(110, 100), (80, 100)]);
}

#[test]
fn impossible_times_are_dropped_and_counted() {
    let mut link = Link::new();
    link.round_trip(10_000, 510_500, 11_000);
    link.round_trip(20_000, 522_000, 21_000);
    link.round_trip(30_000, 529_000, 31_000);
    link.round_trip(40_000, 541_400, 41_000);
    assert_eq!(link.0.sampled(), [0, 3]);
    assert_eq!(link.0.extension.stats().implausible, 2);
}

#[test]
fn a_clock_that_drifts_is_no_lie() {
    for ppm in [-500_i64, 500] {
        let mut link = Link::new();
        for sent in (1..2000).map(|n| n * 50_000) {
            let received = (sent as i64 + 100) * (1_000_000 + ppm) / 1_000_000;
            link.round_trip(sent, received as u64, sent + 200);
        }
        assert_eq!(link.0.extension.stats().implausible, 0);
        assert_eq!(link.0.samples.len(), 1999);
    }
}
