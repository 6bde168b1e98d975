//! A peer that gives stamps, and announces no format.

use quicstamp_proto::AckFormat::{ReceiveTs, ReceiveTs04};
use quicstamp_proto::frame::{Timestamp, Timestamps};

use super::*;

#[test]
fn neither_revision_is_misread_whatever_follows_it() {
    let mut random = fastrand::Rng::with_seed(22);
    let (mut given, mut taken, mut dropped) = (0, 0, 0);
    for format in [ReceiveTs, ReceiveTs04].repeat(2000) {
        let mut extension = Extension::new(&Config::default(), at(0));
        extension.negotiate(&[]).unwrap();
        extension.collect(true);
        let mut end = End { extension, next_packet: 0, path: 0, samples: Vec::new() };
        let (mut time, mut truth) = (1000, Vec::new());
        for reply in 0..6 {
            let mut stamps = Vec::new();
            for _ in 0..random.usize(1..6) {
                time += random.u64(..50);
                let stamp = Timestamp::new(end.next_packet, Duration::from_micros(time));
                end.send(&PING, time);
                stamps.extend((random.u8(..5) > 0).then_some(stamp));
            }
            let (largest, mut section) = (end.next_packet - 1, [0; 64]);
            let (len, count) = Timestamps::write(
                format,
                largest,
                Exponent::default(),
                stamps.clone(),
                &mut section,
            )
            .unwrap();
            let data = Vec::from_iter((0..20).map(|_| random.u8(..)));
            let stream = [&hex("0c 00 4100")[..], &data].concat();
            let behind =
                [vec![], vec![0; 9], PING.into(), stream.clone(), [vec![0], stream].concat()];
            let (ack, behind) = (plain_ack(0..=largest), &behind[random.usize(..5)]);
            let payload = [&hex("83178307"), &ack[1..], &section[..len], behind].concat();
            truth.extend(stamps);
            given += count;
            if end.extension.must_drop(Level::OneRtt, &payload) {
                dropped += 1;
                continue;
            }
            let received = end.receive(reply, &payload, time + 1_000_000).unwrap();
            assert_eq!(without_padding(&received), [ack, without_padding(behind)].concat());
        }
        let is_true =
            |one: &Sample| truth.contains(&Timestamp::new(one.packet_number, one.received));
        assert!(end.samples.iter().all(is_true));
        taken += end.samples.len();
    }
    assert!(
        taken * 100 > given * 95 && (1..24_000 / 30).contains(&dropped),
        "{taken} {given} {dropped}"
    );
}
