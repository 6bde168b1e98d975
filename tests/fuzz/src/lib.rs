//! What must hold of each parser for any input. A finding joins its target's seeds, which the
//! tests run.

mod connection;
mod files;

use quicstamp_client::control::{self, Envelope, Incoming, Reply, Request};
use quicstamp_common::packet::Udp;
use quicstamp_common::quic::{Connection, Fingerprint};
use quicstamp_proto::frame::Frame;
use quicstamp_proto::path_data::PathData;
use quicstamp_proto::{AckFormat, Exponent};

/// One parser.
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Panics on a finding.
    pub run: fn(&[u8]),
    /// In hex, or else text.
    seeds: &'static [&'static str],
}

impl Target {
    /// Valid inputs, and earlier findings.
    pub fn seeds(&self) -> impl Iterator<Item = Vec<u8>> {
        self.seeds
            .iter()
            .map(|seed| hex::decode(seed.replace(' ', "")).unwrap_or(seed.as_bytes().into()))
    }
}

/// Every target.
pub const TARGETS: &[Target] = &[
    Target {
        name: "headers",
        run: headers,
        seeds: &[
            "000000000000 000000000000 8100 0001 0800 4500002e 00004000 40110000 c0000201 c0000202 0001 1151 001a 0000 40 0102030405060708 00 1112131415161718",
            "000000000000 000000000000 86dd 60000000 0024 3c40 20010db8000000000000000000000001 20010db8000000000000000000000002 1100000000000000 0001 1151 001c 0000 c0 00000001 04 01020304 0000 1112131415161718",
        ],
    },
    Target {
        name: "frames",
        run: frames,
        seeds: &[
            "83178307 4064 00 01 04 03 04  02  00 05 417c 0a0a0505  09 05 140a0a0505",
            "8317830a 07 05 00 00 05 010203 01 00 01 0a",
            "42f5 4064",
            "35 05 4064 02 00 05 000001",
            "02 05 00 00 05 01 00 01 0a",
            "8000ebd9 43e8 4064 1e 04 c0000201",
            "8051a7d1 02 40c8 02 43e8 40ca 0c c0000201 0001 c0000202 0102 02 abcd  04 40d8 01 19 40cb 01 01 40cc 01 07 40d3 01 07",
            "8051a7d2 01 40d0 01 1e 01 ee",
            "18 01 00 04 01020304 00112233445566778899aabbccddeeff",
        ],
    },
    Target { name: "connection", run: connection::packets, seeds: connection::PACKETS },
    Target { name: "parameters", run: connection::parameters, seeds: connection::PARAMETERS },
    Target {
        name: "control",
        run: control,
        seeds: &[
            "{\"version\":1,\"type\":\"register\",\"connection_id_len\":8,\"rings\":128,\"depth\":8192}\n",
            "{\"type\":\"granted\",\"layout\":1,\"bytes\":35127296}\n",
        ],
    },
    Target { name: "cache", run: files::cache, seeds: files::CACHES },
    Target { name: "keys", run: files::keys, seeds: files::KEYS },
];

/// The XDP program, which sees a frame, and the library, which sees its payload, must agree.
fn headers(frame: &[u8]) {
    let Ok(udp) = Udp::parse(frame) else {
        return;
    };
    assert!(udp.source(frame).is_some() && udp.destination(frame).is_some());
    let fingerprint = Fingerprint::read(frame, udp.payload, udp.len);
    let Some(payload) = frame.get(udp.payload..udp.payload + udp.len) else {
        return assert_eq!(fingerprint, None, "a stamp for a datagram that is cut short");
    };
    assert_eq!(fingerprint, Fingerprint::of(payload));
    for id_len in [1, 8, 20] {
        let in_frame = Connection::from_id(7, id_len, frame, udp.payload, udp.len);
        assert_eq!(in_frame, Connection::from_id(7, id_len, payload, 0, payload.len()));
    }
}

/// What has parsed can be read to its end, and path data survives being written again.
fn frames(payload: &[u8]) {
    connection::unannounced(payload);
    for &format in AckFormat::ALL {
        let Ok(Some(Frame { ack: Some(ack), .. })) = Frame::parse_agreed(payload, Some(format))
        else {
            continue;
        };
        assert!(ack.ranges().is_sorted_by(|higher, lower| lower.end() + 1 < *higher.start()));
        for exponent in [0, 20].map(|exponent| Exponent::new(exponent).unwrap()) {
            if let Some((section, Ok(decoded))) =
                ack.timestamps.map(|section| (section, section.decode(exponent)))
            {
                assert_eq!(decoded.clone().count() as u64, section.count());
                assert!(
                    decoded.is_sorted_by(|newer, older| newer.time >= older.time
                        && older.packet_number <= ack.largest)
                );
            }
        }
    }
    if let Ok(Some(data)) = PathData::parse(payload) {
        let frame = Frame::parse(payload).unwrap().unwrap();
        assert_eq!(PathData::parse(frame.bytes).unwrap().as_ref(), Some(&data));
        assert_eq!(PathData::parse(&data.encode()).unwrap().as_ref(), Some(&data));
        if let PathData::Congestion(data) = data {
            assert!(data.statistics().iter().all(|statistic| !statistic.to_string().is_empty()));
        }
    }
}

/// Through a real socket, as both ends read them.
fn control(input: &[u8]) {
    use std::io::Write;
    use std::os::fd::AsFd;

    let (mut near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    near.write_all(input).unwrap();
    drop(near);
    let mut incoming = Incoming::default();
    let whole = incoming.read(far.as_fd(), 1024).is_ok();
    assert_eq!(whole, input.contains(&b'\n') && input.len() <= 1024);

    if let Ok(envelope) = serde_json::from_slice::<Envelope<Request>>(&incoming.line) {
        let again: Envelope<Request> =
            serde_json::from_slice(&control::encode(&envelope).unwrap()).unwrap();
        assert_eq!(format!("{again:?}"), format!("{envelope:?}"));
        if let Request::Register(wanted) = envelope.request {
            let geometry = quicstamp_common::ring::Geometry::new(wanted.rings, wanted.depth);
            assert!(geometry.is_none_or(
                |geometry| geometry.bytes() > u64::from(wanted.rings) * u64::from(wanted.depth)
            ));
        }
    }
    let _ = serde_json::from_slice::<Reply>(&incoming.line);
}

#[test]
fn the_seeds_and_some_mutations_of_them_pass() {
    let mut random = fastrand::Rng::with_seed(1);
    for target in TARGETS {
        for seed in target.seeds() {
            (target.run)(&seed);
            for _ in 0..200 {
                let mut input = seed.clone();
                input[random.usize(..seed.len())] = random.u8(..);
                input.truncate(random.usize(..seed.len() * 3));
                (target.run)(&input);
            }
        }
    }
}
