//! Ends that offer several formats, and revision 04.

use quicstamp_proto::AckFormat::{InPlace, Mvfst, OneWayDelay, ReceiveTs, ReceiveTs04, TimeStamp};
use quicstamp_proto::ConfigError;
use quicstamp_proto::frame::{Timestamp, Timestamps};

use super::*;

const BEST_FIRST: [AckFormat; 6] = [ReceiveTs04, ReceiveTs, Mvfst, InPlace, TimeStamp, OneWayDelay];

/// Each with its formats, best first, and whether it asks for stamps.
fn every_end() -> Vec<(Config, Vec<AckFormat>, bool)> {
    let end = |bits: usize| {
        let chosen = (0..6).filter(|index| bits & 1 << index != 0);
        let (formats, asks) = (Vec::from_iter(chosen.map(|index| BEST_FIRST[index])), bits < 64);
        let mut config = Config::default();
        config.max_timestamps(if asks { 255 } else { 0 }).ack_formats(&formats).ok()?;
        Some((config, formats, asks))
    };
    (0..128).filter_map(end).collect()
}

/// Whether a packet from `from` gets its exact time back.
fn is_stamped(from: &mut End, to: &mut End) -> bool {
    let (number, time) = (from.next_packet, 1000 * (1 + from.next_packet + to.next_packet));
    from.extension.collect(true);
    to.receive(number, &from.send(&PING, time), time + 80).unwrap();
    let (reply, ack) = (to.next_packet, to.send(&plain_ack([number]), time + 80));
    assert_eq!(
        without_padding(&from.receive(reply, &ack, time + 160).unwrap()),
        plain_ack([number])
    );
    let sample = from.samples.pop();
    sample.inspect(|sample| assert_eq!(sample.received.as_micros(), (time + 80).into())).is_some()
}

#[test]
fn every_pair_of_sets_takes_the_best_that_it_shares() {
    let ends = every_end();
    assert_eq!(ends.len(), 2 * 47);
    for (a, a_formats, a_asks) in &ends {
        for (b, b_formats, b_asks) in &ends {
            let is_shared = |format: &&AckFormat| {
                b_formats.contains(format) && (**format != InPlace || (*a_asks && *b_asks))
            };
            let best = a_formats.iter().find(is_shared).copied();
            let (mut near, mut far) = (End::new(a, b), End::new(b, a));
            let expected = best.filter(|&best| *a_asks || best == OneWayDelay);
            assert_eq!(far.extension.ack_format(), expected, "{a:?} and {b:?}");
            // The first TIME_STAMP only helps to find its unit.
            is_stamped(&mut near, &mut far);
            assert_eq!(is_stamped(&mut near, &mut far), expected.is_some(), "{a:?} and {b:?}");
        }
    }
}

#[test]
fn the_default_meets_the_first_release_as_that_met_itself() {
    for (released, expected) in [
        ("8004ac07 02 40ff  8004ac26 01 00", [Some(ReceiveTs); 2]),
        ("", [None, Some(ReceiveTs)]),
        ("8ff0a002 02 40ff  8ff0a003 01 00", [None, Some(ReceiveTs)]),
        ("50de 00", [None, Some(ReceiveTs)]),
    ] {
        let mut extension = Extension::new(&Config::default(), at(0));
        extension.negotiate(&hex(released)).unwrap();
        assert_eq!([true, false].map(|own| Some(extension.time_format(own)?.0)), expected);
    }
    assert_eq!(
        params(&Config::default(), ""),
        hex("9fed5311 02 40ff  9fed5312 01 00  8004ac07 02 40ff  8004ac26 01 00")
    );
}

#[test]
fn impossible_sets_are_refused() {
    let refusal = |formats| Config::default().ack_formats(formats).err();
    assert_eq!(refusal(&[]), Some(ConfigError::NoFormat));
    assert_eq!(refusal(&[Mvfst, ReceiveTs, InPlace]), Some(ConfigError::InPlaceWithMvfst));
}

#[test]
fn revision_04_stores_a_count_less_one() {
    let mut end = End::new(&Config::default(), &Config::default());
    end.pings((87..=91).zip([300, 305, 310, 320, 330]));
    end.pings((96..=100).zip([350, 355, 360, 370, 380]));
    assert_eq!(
        trim(&end.ack((87..=91).chain(96..=100))),
        hex("83178307 4064 00 01 04 03 04  02  00 04 417c 0a0a0505  09 04 140a0a0505")
    );
}

#[test]
fn a_section_holds_the_newest_that_fit_and_reads_back() {
    let mut random = fastrand::Rng::with_seed(4);
    for format in [ReceiveTs, ReceiveTs04, Mvfst].repeat(300) {
        let (mut number, mut time) = (random.u64(..100), 0);
        let stamps = Vec::from_iter((0..random.usize(..300)).map(|_| {
            number += if random.u8(..40) == 0 { random.u64(1..20_000) } else { 1 };
            time += 8 << random.u32(..14);
            Timestamp::new(number, Duration::from_micros(time))
        }));
        let (mut out, exponent) = (vec![0; random.usize(20..700)], Exponent::new(3).unwrap());
        let (len, count) =
            Timestamps::write(format, number + 1, exponent, stamps.clone(), &mut out).unwrap();
        assert!(count == stamps.len() || len + 12 > out.len());
        let (section, read) = Timestamps::read(format, number + 1, &out).unwrap();
        assert_eq!(read, len);
        assert!(section.decode(exponent).unwrap().eq(stamps.into_iter().rev().take(count)));
    }
}
