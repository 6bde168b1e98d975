//! BDP frames and congestion data.

use std::time::UNIX_EPOCH;

use quicstamp_proto::ErrorCode::{self, FrameEncoding, ProtocolViolation, TransportParameter};
use quicstamp_proto::Rate;
use quicstamp_proto::path_data::*;

use super::*;

const BDP: &str = "8000ebd9 43e8 4064 1e 04 c0000201";
const DATA: &str = "8051a7d1 00 01 40cb 01 01";
const RECALL: &str = "8051a7d2 02 3f 4001 ff 40d0 02 401e 01 ee";

fn parse(frame: &str) -> PathData {
    PathData::parse(&hex(frame)).unwrap().unwrap()
}

fn with(bdp: EnableBdp, roles: Roles) -> Config {
    revision_02().enable_bdp(bdp).congestion_data(roles).clone()
}

fn ends(client: &Config, server: &Config) -> [End; 2] {
    let mut ends = [(client, Side::Client), (server, Side::Server)].map(|(config, side)| {
        let (mut extension, mut params) = (Extension::new(config, at(0)), Vec::new());
        extension.start(side, &mut params, at(0));
        (End { extension, next_packet: 0, path: 0, samples: Vec::new() }, params)
    });
    for (own, peer) in [(0, 1), (1, 0)] {
        let params = ends[peer].1.clone();
        ends[own].0.extension.negotiate(&params).unwrap();
    }
    ends.map(|(end, _)| end)
}

impl End {
    fn sends(&mut self, frame: &str) -> bool {
        self.extension.send(&parse(frame));
        self.send(&PING, 0).starts_with(&hex(frame))
    }

    /// Whether the frame counts.
    fn takes(&mut self, frame: &str) -> Result<bool, ErrorCode> {
        self.next_packet += 1;
        let stripped =
            self.receive(self.next_packet, &hex(frame), 1).map_err(|error| error.code)?;
        assert_eq!(without_padding(&stripped), PING);
        Ok(!self.extension.exchange().unwrap().received().is_empty())
    }
}

#[test]
fn each_value_of_enable_bdp() {
    let on = with(EnableBdp::Receive, Roles::NONE);
    let refused = Err(ProtocolViolation);
    for (value, receives, returns, client_takes, server_takes) in [
        (EnableBdp::Off, false, false, refused, refused),
        (EnableBdp::ReceiveAndReturn, true, true, Ok(true), Ok(true)),
        (EnableBdp::Return, false, true, refused, Ok(true)),
        (EnableBdp::Receive, true, false, Ok(true), Ok(false)),
    ] {
        let [mut client, mut server] = ends(&with(value, Roles::NONE), &on);
        assert_eq!((server.sends(BDP), client.sends(BDP)), (receives, returns), "{value:?}");
        assert_eq!(
            (client.takes(BDP), server.takes(BDP)),
            (client_takes, server_takes),
            "{value:?}"
        );
        let [mut client, mut server] = ends(&with(value, Roles::NONE), &revision_02());
        assert_eq!((client.sends(BDP), server.takes(BDP)), (false, refused));
    }
    let [_, mut server] = ends(&on, &on);
    assert_eq!(
        server.extension.negotiate(&hex("8000ebd9 01 04")).unwrap_err().code,
        TransportParameter
    );
}

#[test]
fn who_may_send_and_receive_congestion_data() {
    let all = [Roles::CONSUME, Roles::CACHE, Roles::CONSIDER, Roles::SHARE];
    let roles = |bits: usize| {
        (0..4).filter(|bit| bits >> bit & 1 == 1).fold(Roles::NONE, |roles, bit| roles | all[bit])
    };
    for (near, far) in (0..256).map(|bits| (roles(bits % 16), roles(bits / 16))) {
        let [mut client, mut server] =
            ends(&with(EnableBdp::Off, near), &with(EnableBdp::Off, far));
        let recalls = near.has(Roles::CACHE) && far.has(Roles::CONSIDER);
        let shares = near.has(Roles::CONSUME) && far.has(Roles::SHARE);
        assert_eq!((server.sends(DATA), client.sends(RECALL)), (recalls || shares, recalls));
        let allowed = |allowed: bool| if allowed { Ok(true) } else { Err(ProtocolViolation) };
        assert_eq!(client.takes(DATA), allowed(near.has(Roles::CONSUME | Roles::CACHE)));
        assert_eq!(server.takes(RECALL), allowed(far.has(Roles::CONSIDER)));
    }
    let everything = with(EnableBdp::Return, roles(15));
    assert!(params(&everything, "").ends_with(&hex("8000ebd9 01 02  8051a7d0 01 07")));
}

#[test]
fn unknown_flags_are_ignored_and_only_the_first_recall_counts() {
    let config = with(EnableBdp::Off, Roles::CONSIDER);
    let [_, mut server] = ends(&config, &config);
    server.extension.negotiate(&hex("8051a7d0 02 40fa")).unwrap();
    assert!(server.sends(DATA));
    assert_eq!((server.takes(RECALL), server.takes(RECALL)), (Ok(true), Ok(false)));
}

#[test]
fn no_frame_belongs_in_a_handshake_packet() {
    for frame in [BDP, DATA, RECALL] {
        assert_eq!(
            Extension::check_handshake_packet(&hex(frame)).unwrap_err().code,
            ProtocolViolation
        );
    }
}

#[test]
fn all_17_statistics_on_the_wire() {
    use Statistic as S;
    let (ms, kbps) = (Duration::from_millis, |kbps: u64| Rate::from_bps(kbps * 1000));
    let path =
        PathTuple { local: ([192, 0, 2, 1], 1).into(), remote: ([192, 0, 2, 2], 258).into() };
    let (statistics, wire): (Vec<_>, String) = [
        (S::Timestamp(UNIX_EPOCH + ms(1000)), "40c8 02 43e8"),
        (S::PathTuple(path), "40ca 0c c0000201 0001 c0000202 0102"),
        (S::SlowStart(true), "40cb 01 01"),
        (S::NetworkType(NetworkType::Mobile5g), "40cc 01 07"),
        (S::MaxCongestionWindow(1), "40cd 01 01"),
        (S::MaxInFlight(2), "40ce 01 02"),
        (S::SmoothedRtt(ms(3)), "40cf 01 03"),
        (S::MinRtt(ms(4)), "40d0 01 04"),
        (S::RttVariance(ms(5)), "40d1 01 05"),
        (S::LatestBandwidth(kbps(6)), "40d2 01 06"),
        (S::MaxBandwidth(kbps(7)), "40d3 01 07"),
        (S::Throughput(kbps(8)), "40d4 01 08"),
        (S::SendRate(kbps(9)), "40d5 01 09"),
        (S::ReceiveRate(kbps(10)), "40d6 01 0a"),
        (S::InputRate(kbps(11)), "40d7 01 0b"),
        (S::LossRate(Permille::of(1, 1).unwrap()), "40d8 02 43e8"),
        (S::BufferLength(12), "40d9 01 0c"),
    ]
    .into_iter()
    .unzip();
    let (data, wire) = (
        PathData::Congestion(CongestionData::new(None, statistics)),
        format!("8051a7d1 00 11 {wire}"),
    );
    assert_eq!((data.encode(), parse(&wire)), (hex(&wire), data));
}

#[test]
fn times_are_rounded_up_and_what_is_returned_is_unchanged() {
    let short = Duration::from_micros(1);
    let bdp = Bdp::new(Duration::ZERO, Rate::from_bps(800), short, [192, 0, 2, 1].into());
    assert_eq!(PathData::Bdp(bdp).encode(), hex("8000ebd9 01 4064 01 04 c0000201"));
    let huge = format!("8000ebd9 {} 10 {}", "ff".repeat(24), "01".repeat(16));
    assert_eq!(parse(&huge).encode(), hex(&huge));

    let PathData::Congestion(data) = parse(&format!("{} 00", RECALL.replace("d2", "d1"))) else {
        panic!()
    };
    assert_eq!(data.statistics(), [Statistic::MinRtt(Duration::from_millis(30))]);
    assert_eq!(PathData::Recall(data.protected.unwrap()).encode(), hex(RECALL));
}

#[test]
fn duplicates_and_damage() {
    for (fields, expected) in [
        ("01 40cd0105 01ee  01 40cd0105", Ok(vec![5])),
        ("01 40cd0105 01ee  01 40cd024005", Ok(vec![5])),
        ("00  02 40cd0105 40cd0106", Ok(vec![5])),
        ("00  03 40cb0102 40d80243e9 40cd00", Ok(vec![])),
        ("01 40cd0105 01ee  01 40cd0106", Err(ProtocolViolation)),
        ("02 40cd0105 40cd0106 01ee  00", Err(ProtocolViolation)),
        ("01 40cd0105 00  00", Err(FrameEncoding)),
        ("ffffffffffffffff 40cd0105", Err(FrameEncoding)),
        ("00  01 40cd ffffffffffffffff", Err(FrameEncoding)),
    ] {
        let found =
            PathData::parse(&hex(&format!("8051a7d1 {fields}"))).map_err(|error| error.code);
        let found = found.map(|data| match data {
            Some(PathData::Congestion(data)) => data.statistics(),
            other => panic!("{other:?}"),
        });
        let windows =
            |values: Vec<u64>| values.into_iter().map(Statistic::MaxCongestionWindow).collect();
        assert_eq!(found, expected.map(windows), "{fields}");
    }
    assert_eq!(
        PathData::parse(&hex("8000ebd9 01 01 01 05 0102030405")).unwrap_err().code,
        FrameEncoding
    );
}

#[test]
fn a_frame_rides_only_on_a_packet_that_elicits_an_ack_and_does_not_probe() {
    let config = with(EnableBdp::ReceiveAndReturn, Roles::NONE);
    let [_, mut server] = ends(&config, &config);
    server.extension.send(&parse(BDP));
    for frames in [plain_ack([0]), hex("1a 0102030405060708"), hex("1d 00 00")] {
        assert_eq!(without_padding(&server.send(&frames, 0)), frames);
    }
    assert_eq!(server.send(&hex("08 00 ff"), 0), hex(&format!("{BDP} 08 00 ff")));
    assert_eq!(server.reserve(), 0);
}

#[test]
fn a_lost_bdp_frame_is_repeated_and_lost_congestion_data_is_not() {
    let config = with(EnableBdp::ReceiveAndReturn, Roles::SHARE | Roles::CONSUME);
    let [_, mut server] = ends(&config, &config);
    assert!(server.sends(BDP) && server.sends(DATA));
    server.send(&hex("08 00 c0ffee"), 0);
    server.receive(0, &plain_ack([2]), 1).unwrap();
    let exchange = server.extension.exchange().unwrap();
    assert_eq!((exchange.has_lost_congestion_data(), exchange.delivered()), (true, 3));
    assert_eq!(server.send(&PING, 2), hex(&format!("{BDP} 01")));
    server.receive(1, &plain_ack([2, 3]), 3).unwrap();
    assert_eq!(server.reserve(), 0);
}
