use quicstamp_proto::Reserve;

use super::*;

const FIRST_EXAMPLE: &str =
    "83178307 4064 00 01 04 03 04  02  00 05 417c 0a0a0505  09 05 140a0a0505";
const SECOND_EXAMPLE: &str =
    "83178307 4064 00 00 0d  03  05 04 418b 010202  00 05 0a0a0a0505  09 05 140a0a0505";

fn in_order() -> impl Iterator<Item = (u64, u64)> {
    (87..=91).chain(96..=100).zip([300, 305, 310, 320, 330, 350, 355, 360, 370, 380])
}

fn late() -> impl Iterator<Item = (u64, u64)> {
    (92..=95).zip([390, 392, 394, 395])
}

#[test]
fn the_drafts_first_example() {
    let mut end = End::facing(&revision_02());
    end.pings(in_order());
    assert_eq!(without_padding(&end.ack(in_order().map(|(number, _)| number))), hex(FIRST_EXAMPLE));
}

#[test]
fn the_drafts_second_example() {
    let mut end = End::facing(&revision_02());
    end.pings(in_order().chain(late()));
    assert_eq!(without_padding(&end.ack(87..=100)), hex(SECOND_EXAMPLE));

    let mut decoded = reported(&hex(SECOND_EXAMPLE), 0);
    decoded.reverse();
    assert!(decoded.into_iter().eq(in_order().chain(late())));
}

#[test]
fn ecn_counts_precede_the_section() {
    let mut end = End::facing(&revision_02());
    end.pings([(1, 10)]);
    let sent = end.send(&hex("03 01 07 00 00  04 05 06"), 0);
    assert_eq!(without_padding(&sent), hex("83178308 01 07 00 00  04 05 06  01 00 01 0a"));
    let stripped = End::facing(&revision_02()).receive(0, &sent, 20).unwrap();
    assert_eq!(without_padding(&stripped), hex("03 01 07 00 00  04 05 06"));
}

#[test]
fn a_stamp_is_sent_once_and_a_duplicate_changes_nothing() {
    let mut end = End::facing(&revision_02());
    end.pings([(1, 10), (2, 20), (1, 30)]);
    assert_eq!(reported(&end.ack(1..=2), 0), [(2, 20), (1, 10)]);
    end.pings([(2, 40), (300, 50), (1, 60)]);
    assert_eq!(reported(&end.ack([1, 2, 300]), 0), [(300, 50)]);
}

#[test]
fn the_newest_go_first_and_the_rest_with_a_later_ack() {
    let mut end = End::facing(&asking(2, 0));
    end.pings([(1, 10), (2, 20), (3, 30)]);
    assert_eq!(reported(&end.ack(1..=3), 0), [(3, 30), (2, 20)]);
    assert_eq!(end.reserve(), 0);
    end.pings([(4, 40)]);
    assert_eq!(reported(&end.ack([4]), 0), [(4, 40), (1, 10)]);
}

#[test]
fn a_packet_that_the_stack_dropped_is_not_reported() {
    let mut end = End::facing(&revision_02());
    end.pings([(1, 10), (2, 20), (3, 30), (4, 40)]);
    assert_eq!(reported(&end.ack([1, 3]), 0), [(3, 30), (1, 10)]);
    end.pings([(5, 50)]);
    assert_eq!(without_padding(&end.ack([1, 3])), plain_ack([1, 3]));
}

#[test]
fn a_packet_without_a_stamp_or_before_the_basis_is_left_out() {
    let mut end = End::facing(&revision_02());
    end.pings([(1, 0), (2, 20)]);
    end.extension.on_receive(packet(0, 3), &mut PING.clone(), None, || at(30)).unwrap();
    assert_eq!(reported(&end.ack(1..=3), 0), [(2, 20)]);
}

#[test]
fn times_are_rounded_before_they_are_subtracted() {
    let mut end = End::facing(&asking(255, 3));
    end.pings((1..=100).map(|number| (number, number * 7)));
    let expected: Vec<_> = (1..=100).rev().map(|number| (number, number * 7 / 8 * 8)).collect();
    assert_eq!(reported(&end.ack(1..=100), 3), expected);
}

#[test]
fn padding_goes_before_a_final_frame_without_a_length() {
    let stream = hex("08 00 c0ffee");
    let mut end = End::facing(&revision_02());
    end.pings([(1, 10)]);
    for frames_before in [vec![], plain_ack([1])] {
        assert!(end.reserve() > 0);
        let sent = end.send(&[&frames_before[..], &stream].concat(), 0);
        assert_eq!(frames(&sent).last().unwrap().bytes, stream);
    }
    assert_eq!(end.reserve(), 0);
}

#[test]
fn only_ack_eliciting_packets_make_a_reserve() {
    let mut end = End::facing(&revision_02());
    end.receive(1, &[plain_ack([0]), vec![0; 5]].concat(), 10).unwrap();
    assert_eq!(end.reserve(), 0);
}

#[test]
fn a_constant_reserve_never_moves() {
    let config = revision_02().reserve(Reserve::constant(40).unwrap()).clone();
    let mut end = End::new(&config, &revision_02());
    assert_eq!(end.reserve(), 40);
    end.pings((1..200).map(|number| (number, number)));
    assert_eq!(end.reserve(), 40);
    end.ack(1..200);
    assert_eq!(end.reserve(), 40);
    assert_eq!(End::new(&config, &asking(0, 0)).reserve(), 0);
    assert!(Reserve::up_to(1400).is_err());
}

#[test]
fn an_unknown_frame_leaves_the_rest_as_it_is() {
    let payload = [hex("01 4abc"), hex(FIRST_EXAMPLE)].concat();
    assert_eq!(End::facing(&revision_02()).receive(1, &payload, 10).unwrap(), payload);
}

#[test]
fn the_reserve_fits_behind_a_long_header_packet() {
    let config = revision_02().reserve(Reserve::constant(256).unwrap()).clone();
    let mut end = End::new(&config, &revision_02());
    for (size, reserve) in [(500, 256), (500, 100), (100, 0)] {
        end.extension.on_long_header(size);
        assert_eq!(end.reserve(), reserve);
    }
    end.send(&PING, 0);
    assert_eq!(end.reserve(), 0);
    end.extension.on_datagram_sent();
    assert_eq!(end.reserve(), 256);
}

#[test]
fn stamps_stay_owed_through_a_probe_that_repeats_the_ack() {
    let mut end = End::facing(&revision_02());
    end.pings([(0, 10)]);
    for number in 0..2 {
        let mut payload = [plain_ack([0]), PING.into()].concat();
        end.extension.on_send_with(packet(0, number), &mut payload, 0, 1200, || at(20));
    }
    end.next_packet = 2;
    end.receive(1, &plain_ack([0, 1]), 30).unwrap();
    assert!(end.extension.prompts_ack());
    assert_eq!(reported(&end.ack([0, 1]), 0), [(1, 30), (0, 10)]);
}
