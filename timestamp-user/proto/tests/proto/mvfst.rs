//! mvfst's frames, and mvfst as a peer.

use quicstamp_proto::AckFormat::{InPlace, Mvfst};
use quicstamp_proto::ErrorCode::{FrameEncoding, ProtocolViolation};

use super::*;

/// Ten stamps at an exponent of 3.
const DEFAULTS: &str = "8ff0a001 01 01  8ff0a002 01 0a  8ff0a003 01 03";
const FEATURES: &str = "8ff0a004 01 03";

fn facing(format: AckFormat, peer: &str) -> End {
    let mut extension = Extension::new(Config::default().ack_format(format), at(0));
    extension.negotiate(&hex(peer)).unwrap();
    extension.collect(true);
    End { extension, next_packet: 0, path: 0, samples: Vec::new() }
}

#[test]
fn frames_that_it_has_sent() {
    let first = hex("40b080161b8f406f000480161b8f8001eb840100057d7048190a0e08");
    let times = [125_824, 109_240, 109_160, 109_048, 108_984];
    assert_eq!(reported(&first, 3), Vec::from_iter((0..=1_448_847).rev().zip(times)));
    let second = hex("40b1803a13b23e0100000103000000803a13b280067d560200018000cfaa00024bd602");
    assert_eq!(
        reported(&second, 3),
        [(3_806_130, 425_296), (3_806_128, 401_056), (3_806_127, 401_040)]
    );

    let stripped = facing(Mvfst, DEFAULTS).receive(0, &second, 1).unwrap();
    assert_eq!(without_padding(&stripped), hex("03 803a13b2 3e 01 00 00 01 000000"));
}

#[test]
fn the_frame_follows_the_peers_features() {
    let (plain, ecn) = ("02 05 00 00 05", "03 05 00 00 05 010203");
    let section = "05 4050 02  00 01 0a  01 02 02 01";
    for (features, ack, expected) in [
        ("", plain, format!("40b0 05 00 00 05  {section}")),
        ("", ecn, ecn.into()),
        ("8ff0a004 01 02", ecn, ecn.into()),
        ("8ff0a004 01 01", plain, format!("40b0 05 00 00 05  {section}")),
        (FEATURES, plain, format!("40b1 05 00 00 05  02  {section}")),
        (FEATURES, ecn, format!("40b1 05 00 00 05  03 010203  {section}")),
    ] {
        let mut end = facing(Mvfst, &format!("{DEFAULTS} {features}"));
        // Packet 3 is out of order.
        end.pings([(1, 56), (2, 71), (5, 80), (3, 90)]);
        let sent = end.send(&hex(ack), 100);
        assert_eq!(without_padding(&sent), hex(&expected), "{features}");
        assert_eq!(
            without_padding(&facing(Mvfst, DEFAULTS).receive(0, &sent, 1).unwrap()),
            hex(ack)
        );
    }
}

#[test]
fn latest_packet_number_is_where_mvfst_counts_from() {
    let mut end = facing(Mvfst, DEFAULTS);
    end.pings([(9, 80), (10, 96), (11, 120)]);
    let sent = without_padding(&end.ack(9..=12));
    assert_eq!(sent, hex("40b0 0c 00 00 03  0c 4078 01  01 03 0f 03 02"));
    assert_eq!(reported(&sent, 3), [(11, 120), (10, 96), (9, 80)]);
}

#[test]
fn where_it_is_offered_its_frames_are_plain_acks_in_any_packet() {
    let (frame, crypto) = ("40b1 01 42b0 00 00 02 01 6592 01 00 01 44b2", "06 00 01 aa");
    let plain = hex(&format!("02 01 42b0 00 00 {crypto}"));
    let mut both = Config::default();
    both.ack_formats(&[Mvfst, AckFormat::ReceiveTs]).unwrap();
    let mut payload = hex(&format!("{frame} {crypto}"));
    let unoffered = Extension::new(&Config::default(), at(0));
    assert_eq!(unoffered.on_handshake_packet(&mut payload).unwrap_err().code, ProtocolViolation);
    Extension::new(&both, at(0)).on_handshake_packet(&mut payload).unwrap();
    assert_eq!(without_padding(&payload), plain);

    // Another format holds, in which these times would have another unit.
    let mut end = End::new(&both, &both);
    end.extension.collect(true);
    (0..2).for_each(|_| drop(end.send(&PING, 100)));
    let received = end.receive(0, &hex(&format!("{frame} {crypto}")), 20_000).unwrap();
    assert_eq!((without_padding(&received), end.sampled()), (plain, vec![]));
}

#[test]
fn its_exponent_holds_in_both_directions() {
    let end = facing(Mvfst, "8ff0a001 01 01  8ff0a002 01 0a  8ff0a003 01 05");
    let expected = Some((Mvfst, Exponent::new(5).unwrap()));
    assert_eq!([true, false].map(|own| end.extension.time_format(own)), [expected; 2]);
}

#[test]
fn with_in_place_or_turned_off_acks_are_plain() {
    for (format, peer) in [(InPlace, DEFAULTS), (Mvfst, "8ff0a001 01 00  8ff0a002 01 0a")] {
        let mut end = facing(format, peer);
        end.pings([(1, 10)]);
        assert_eq!(end.ack([1]), plain_ack([1]));
        assert_eq!(end.receive(2, &plain_ack([0]), 20), Ok(plain_ack([0])));
    }
}

#[test]
fn frames_that_close_the_connection() {
    for (format, frame, code) in [
        (Mvfst, "40b1 05 00 00 05 04", FrameEncoding),
        (Mvfst, "40b1 05 00 00 05 01 00", FrameEncoding),
        (Mvfst, "40b0 05 00 00 05 05 10 02  00 05 0a01010101  00 01 01", FrameEncoding),
        (Mvfst, "83178307 05 00 00 05 00", ProtocolViolation),
        (InPlace, "40b1 05 00 00 05 00", ProtocolViolation),
    ] {
        assert_eq!(facing(format, DEFAULTS).receive(0, &hex(frame), 1).unwrap_err().code, code);
    }
}

#[test]
fn truncated_deltas_are_no_lie() {
    let mut end = facing(Mvfst, DEFAULTS);
    // 15 µs apart, each after 10 µs on its way. A delta says 8 µs, and the ACKs come at once.
    for (reply, first) in [0, 60, 120].into_iter().enumerate() {
        let (last, newest) = (first + 59, 1010 + 15 * (first + 59));
        (first..=last).for_each(|number| drop(end.send(&PING, 1000 + 15 * number)));
        let fields = [0xb0, last, 0, 0, last, last, newest, 1, 0, 60, newest / 8];
        let frame = [fields.into_iter().flat_map(varint).collect(), vec![1; 59]].concat();
        end.receive(reply as u64, &frame, newest + 10).unwrap();
    }
    assert_eq!((end.samples.len(), end.extension.stats().implausible), (180, 0));
}
