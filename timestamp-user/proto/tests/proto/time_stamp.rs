//! The TIME_STAMP frame, and the stacks that send it.

use quicstamp_proto::AckFormat::{ReceiveTs, TimeStamp};
use quicstamp_proto::ErrorCode::{FrameEncoding, ProtocolViolation, TransportParameter};

use super::*;

fn offering() -> Config {
    Config::default().ack_format(TimeStamp).clone()
}

fn facing(config: &Config, peer: &str) -> End {
    let mut extension = Extension::new(config, at(0));
    extension.start(Side::Client, &mut Vec::new(), at(0));
    extension.negotiate(&hex(peer)).unwrap();
    extension.collect(true);
    End { extension, next_packet: 0, path: 0, samples: Vec::new() }
}

#[test]
fn each_direction_follows_the_parameter() {
    assert_eq!(params(&offering(), ""), hex("80007158 01 03"));
    assert_eq!(params(offering().max_timestamps(0), ""), hex("80007158 01 02"));
    for (value, sends, takes) in [(1, true, false), (2, false, true), (3, true, true)] {
        let mut end = facing(&offering(), &format!("80007158 01 0{value}"));
        assert_eq!(end.reserve(), 0);
        end.pings([(1, 10)]);
        let expected = if sends { "02 01 00 00 00  42f5 4064" } else { "02 01 00 00 00" };
        let mut sent = Vec::from_iter(
            frames(&end.send(&plain_ack([1]), 800)).iter().map(|one| one.bytes.to_vec()),
        );
        sent.retain(|frame| frame[0] != 0);
        sent.sort();
        assert_eq!((sent.concat(), end.reserve()), (hex(expected), 0));

        let received = end.receive(2, &hex("42f5 05"), 900).map_err(|error| error.code);
        assert_eq!(received, if takes { Ok(vec![0]) } else { Err(ProtocolViolation) });
        assert_eq!(end.reserve(), 0, "it elicits no ACK");
    }
    for peer in ["80007158 01 00", "80007158 01 04", "80007158 00"] {
        let refusal = Extension::new(&offering(), at(0)).negotiate(&hex(peer));
        assert_eq!(refusal.unwrap_err().code, TransportParameter);
    }
    let cut_short = facing(&offering(), "80007158 01 03").receive(0, &hex("42f5 40"), 1);
    assert_eq!(cut_short.unwrap_err().code, FrameEncoding);
    let early = Extension::check_handshake_packet(&hex("01 42f5 05"));
    assert_eq!(early.unwrap_err().code, ProtocolViolation);
}

#[test]
fn beside_a_better_format_the_frame_is_ignored() {
    let mut both = Config::default();
    both.ack_formats(&[TimeStamp, ReceiveTs]).unwrap();
    let mut end = facing(&both, "80007158 01 03  8004ac07 01 20");
    assert_eq!(end.extension.ack_format(), Some(ReceiveTs));
    let received = end.receive(0, &hex("42f5 05 01"), 1).unwrap();
    assert_eq!(without_padding(&received), PING);
}

#[test]
fn shifted_or_not_every_sample_is_right() {
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..300 {
        let (exponent, is_shifted) = (random.u32(..8), random.bool());
        let mut end = facing(&offering(), &format!("0a 01 0{exponent}  80007158 01 02"));
        let (way, began) = (50 << random.u32(..11), random.u64(..1 << 30));
        let (mut events, mut truth) = (Vec::new(), Vec::new());
        for number in 0..100 {
            let sent = number * (way + 1000) / 2;
            let (arrived, held) =
                (sent + way + random.u64(..way / 2), random.u64(..20) << exponent);
            let ticks = (began + arrived + held) >> if is_shifted { exponent } else { 0 };
            let ack = [2, number, held >> exponent, 0, 0].into_iter().flat_map(varint).collect();
            let mut parts = [[hex("42f5"), varint(ticks)].concat(), ack];
            random.shuffle(&mut parts);
            events.extend([(sent, number, None), (arrived + held + way, number, Some(parts))]);
            truth.push(began + arrived);
        }
        events.sort();
        for (time, number, reply) in events {
            match reply {
                None => drop(end.send(&PING, time)),
                Some(parts) => drop(end.receive(number, &parts.concat(), time).unwrap()),
            }
        }
        assert!(end.samples.len() > 70, "{exponent} {is_shifted} {way}: {}", end.samples.len());
        for sample in &end.samples {
            let error = truth[sample.packet_number as usize] - sample.received.as_micros() as u64;
            assert!(error < 1 << exponent);
        }
    }
}
