use quicstamp_proto::ErrorCode;

use super::*;

const MULTIPATH: &str = "3e 01 08";

fn end() -> End {
    End::on_stacks(&revision_02(), MULTIPATH, &revision_02(), MULTIPATH)
}

fn path_ack(path: u64, packets: impl IntoIterator<Item = u64>) -> Vec<u8> {
    [&[0x3e], &varint(path)[..], &plain_ack(packets)[1..]].concat()
}

impl End {
    fn on(&mut self, path: u32) -> &mut Self {
        self.path = path;
        self
    }
}

#[test]
fn one_packet_carries_the_stamps_of_several_paths() {
    let (mut sender, mut peer) = (end(), end());
    sender.extension.collect(true);
    for (path, time) in [(0, 10), (1, 20)] {
        sender.next_packet = 5;
        sender.on(path).send(&PING, time);
        peer.on(path).pings([(5, time + 1)]);
    }
    let plain =
        [hex("3f 00 05 00 00 00 010203  01"), path_ack(1, [5]), hex("08 00 c0ffee")].concat();
    let sent = peer.on(2).send(&plain, 30);
    let expected = "8317830a 00 05 00 00 00 010203 01 00 01 0b  01  83178309 01 05 00 00 00 01 00 01 15  08 00 c0ffee";
    assert_eq!((without_padding(&sent), peer.reserve()), (hex(expected), 0));

    assert_eq!(without_padding(&sender.on(2).receive(0, &sent, 40).unwrap()), plain);
    let samples = sender.samples.iter().map(|s| (s.path, s.sent, s.received.as_micros()));
    assert_eq!(Vec::from_iter(samples), [(0, at(10), 11), (1, at(20), 21)]);
}

#[test]
fn a_busy_path_leaves_room_for_another() {
    let mut end = end();
    end.on(0).pings((0..600).map(|number| (number, number + 1)));
    end.on(1).pings((0..20).map(|number| (number, number + 1)));
    let sent = end.send(&[path_ack(0, 0..600), path_ack(1, 0..20)].concat(), 0);
    let counts = frames(&sent).into_iter().filter_map(|frame| Some(frame.ack?.timestamps?.count()));
    assert!(matches!(Vec::from_iter(counts)[..], [200..256, 20]));
}

#[test]
fn abandoned_paths_give_back_their_room_and_are_forgotten() {
    let mut end = end();
    for path in 1..200 {
        end.on(path).pings([(0, 10)]);
        end.on(0).send(&[hex("7e75"), varint(path.into()), hex("00")].concat(), 20);
        assert_eq!(end.reserve(), 0);
    }
    assert_eq!((end.extension.stats().packets_received, end.extension.path_stats(1)), (199, None));
    end.on(1).pings([(0, 30)]);
    assert_eq!(end.reserve(), 0, "a forgotten path cannot tell a duplicate");
}

#[test]
fn the_reserve_yields_to_acks_that_would_not_fit_beside_it() {
    let mut end = end();
    for path in 0..2 {
        end.on(path).pings((0..50).map(|index| (index << 31, index + 1)));
    }
    let acks = 2 * path_ack(0, (0..50).map(|index| index << 31)).len();
    assert!((900..1100).contains(&(acks + end.reserve())));
}

#[test]
fn path_frames_need_multipath_at_both_ends() {
    for (own, peer) in [("", MULTIPATH), (MULTIPATH, "")] {
        let mut end = End::on_stacks(&revision_02(), own, &revision_02(), peer);
        let refusal = end.receive(0, &hex("83178309 00 00 00 00 00 00"), 1).unwrap_err();
        assert_eq!(refusal.code, ErrorCode::ProtocolViolation);
    }
}
