//! The in-place and the one-way delay format.

use quicstamp_proto::AckFormat::{InPlace, OneWayDelay, ReceiveTs};
use quicstamp_proto::ErrorCode::{FrameEncoding, ProtocolViolation, TransportParameter};

use super::*;

fn using(format: AckFormat) -> Config {
    revision_02().ack_format(format).clone()
}

fn agreed(format: AckFormat) -> End {
    let mut end = End::new(&using(format), &using(format));
    end.extension.collect(true);
    end
}

#[test]
fn parameters_on_the_wire() {
    assert_eq!(params(&using(InPlace), ""), hex("8ff0a002 02 40ff  8ff0a003 01 00"));
    assert_eq!(params(&using(OneWayDelay), ""), hex("50de 00"));
    for (format, peer) in [(OneWayDelay, "50de 01 01"), (InPlace, "8ff0a002 01 01  8ff0a003 01 15")]
    {
        let refusal = Extension::new(&using(format), at(0)).negotiate(&hex(peer));
        assert_eq!(refusal.unwrap_err().code, TransportParameter);
    }
}

#[test]
fn ends_that_do_not_agree_send_and_take_plain_acks() {
    let silent = || using(InPlace).max_timestamps(0).clone();
    let mut pairs = vec![(silent(), using(InPlace)), (using(InPlace), silent())];
    for (&own, &peer) in
        AckFormat::ALL.iter().flat_map(|a| AckFormat::ALL.iter().map(move |b| (a, b)))
    {
        pairs.extend((own != peer).then(|| (using(own), using(peer))));
    }
    for (own, peer) in pairs {
        let mut end = End::new(&own, &peer);
        end.pings([(1, 10)]);
        assert_eq!((end.ack([1]), end.extension.ack_format()), (plain_ack([1]), None));
        assert_eq!(end.receive(2, &plain_ack([0]), 20), Ok(plain_ack([0])));
    }
}

#[test]
fn every_in_place_ack_has_a_section() {
    let mut end = agreed(InPlace);
    assert_eq!(end.send(&hex("02 01 00 00 00  1d 00 00"), 0), hex("02 01 00 00 00 00  1d 00 00"));
    end.pings([(2, 10), (3, 30)]);
    let sent = end.send(&hex("03 03 00 00 01 000000"), 0);
    assert!(sent.starts_with(&hex("03 03 00 00 01 000000  01 00 02 1e 14")));
    assert_eq!(end.reserve(), 1);

    let stripped = agreed(InPlace).receive(0, &sent, 40).unwrap();
    assert_eq!(without_padding(&stripped), hex("03 03 00 00 01 000000"));
}

#[test]
fn a_time_stamp_has_its_senders_exponent() {
    let config = using(OneWayDelay);
    let mut sender = End::on_stacks(&config, "", &config, "0a 01 01");
    let mut peer = End::on_stacks(&config, "0a 01 01", &config, "");
    assert_eq!(
        without_padding(&sender.send(&hex("03 07 02 00 00 010203"), 800)),
        hex("35 07 4064 02 00 00 010203")
    );

    sender.extension.collect(true);
    sender.send(&PING, 1000);
    let ack = peer.send(&hex("02 01 0a 00 00"), 600);
    assert_eq!(without_padding(&ack), hex("34 01 412c 0a 00 00"));
    assert_eq!(without_padding(&sender.receive(0, &ack, 1100).unwrap()), hex("02 01 0a 00 00"));
    let Sample { received, held, .. } = sender.samples[0];
    assert_eq!(
        (received.as_micros(), held.as_micros(), sender.samples[0].rtt().as_micros()),
        (580, 20, 80)
    );
}

#[test]
fn a_one_way_sample_needs_a_new_largest_and_a_new_ack_eliciting_packet() {
    let (mut sender, mut peer) = (agreed(OneWayDelay), agreed(OneWayDelay));
    for elicits_ack in [true, false, false, true, true, false, true, false] {
        sender.send(if elicits_ack { &PING } else { &[0] }, 100);
    }
    for (number, (acked, sampled)) in (0..).zip([
        (&[0, 1][..], Some(1)),
        (&[0, 1, 2], None),
        (&[4], Some(4)),
        (&[3, 4], None),
        (&[5], None),
        (&[7], None),
        (&[6], Some(6)),
    ]) {
        sender.receive(number, &peer.send(&plain_ack(acked.to_vec()), 160), 200).unwrap();
        assert_eq!(sender.samples.pop().map(|sample| sample.packet_number), sampled, "{acked:?}");
    }
}

#[test]
fn time_stamps_that_run_too_fast_or_too_slow_are_lies() {
    let (mut sender, mut peer) = (agreed(OneWayDelay), agreed(OneWayDelay));
    for (number, claimed) in (0..).zip([10_500, 20_500, 20_600, 48_000, 50_900]) {
        let sent = (number + 1) * 10_000;
        sender.send(&PING, sent);
        sender.receive(number, &peer.send(&plain_ack([number]), claimed), sent + 1000).unwrap();
    }
    assert_eq!((sender.sampled(), sender.extension.stats().implausible), (vec![0, 1, 4], 2));
}

#[test]
fn the_wrong_kind_of_ack_closes_the_connection() {
    for (format, frame, code) in [
        (OneWayDelay, "02 00 00 00 00", ProtocolViolation),
        (OneWayDelay, "83178307 00 00 00 00 00", ProtocolViolation),
        (OneWayDelay, "34 00 00 00 00", FrameEncoding),
        (OneWayDelay, "34 00 ffffffffffffffff 00 00 00", FrameEncoding),
        (ReceiveTs, "34 00 00 00 00 00", ProtocolViolation),
        (InPlace, "35 00 00 00 00 00 000000", ProtocolViolation),
        (InPlace, "83178307 00 00 00 00 00", ProtocolViolation),
        (InPlace, "02 00 00 00 00", FrameEncoding),
    ] {
        assert_eq!(agreed(format).receive(0, &hex(frame), 1).unwrap_err().code, code, "{frame}");
    }
    let early = Extension::check_handshake_packet(&hex("34 00 00 00 00 00"));
    assert_eq!(early.unwrap_err().code, ProtocolViolation);
}
