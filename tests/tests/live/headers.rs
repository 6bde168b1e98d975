//! Header forms that veth cannot make, through `BPF_PROG_TEST_RUN`.

use std::net::Ipv6Addr;
use std::os::fd::{AsFd, OwnedFd};

use quicstamp_client::Monotonic;
use quicstamp_tests::udp::{PORT, Receiver, packet};
use quicstamp_tests::{Rig, bpf};

#[derive(Debug, PartialEq)]
enum Outcome {
    Stamped,
    Ignored,
    Unparseable,
}
use Outcome::*;

const UDP: u8 = 17;

struct Bench {
    program: OwnedFd,
    receiver: Receiver,
    rig: Rig,
}

impl Bench {
    fn new() -> Self {
        let rig = Rig::with_daemon();
        let program = rig.program();
        Self { program, receiver: Receiver::new(&rig, PORT), rig }
    }

    /// Runs the frame that `wrap` makes of a new QUIC packet of `len` bytes.
    #[track_caller]
    fn run(&self, len: usize, wrap: impl FnOnce(&[u8]) -> Vec<u8>) -> Outcome {
        let payload = packet(1, len);
        let frame = wrap(&payload);
        let (before, start) = (self.rig.status().counters, Monotonic::now());
        assert_eq!(bpf::test_run(self.program.as_fd(), &frame), (bpf::XDP_PASS, frame.clone()));
        let after = self.rig.status().counters;

        let stamp = self.receiver.look_up(&payload);
        assert!(stamp.is_none_or(|stamp| (start..Monotonic::now()).contains(&stamp.time)));
        match (
            stamp.is_some(),
            after.stamped - before.stamped,
            after.unparseable - before.unparseable,
        ) {
            (true, 1, 0) => Stamped,
            (false, 0, 0) => Ignored,
            (false, 0, 1) => Unparseable,
            other => panic!("the stamp and the counters disagree: {other:?}"),
        }
    }

    fn v4(&self, tags: &[u16], options: usize, payload: &[u8]) -> Vec<u8> {
        let [high, low] = ((28 + options + payload.len()) as u16).to_be_bytes();
        let fixed = [0x45 + options as u8 / 4, 0, high, low, 0, 0, 0x40, 0, 64, UDP, 0, 0];
        let addresses = [self.rig.client.v4.octets(), self.rig.server.v4.octets()].concat();
        [&ethernet(tags, 0x0800), &fixed[..], &addresses, &vec![1; options], &udp(payload)].concat()
    }

    /// `extensions` are each header's type and length in bytes.
    fn v6(&self, tags: &[u16], extensions: &[(u8, usize)], payload: &[u8]) -> Vec<u8> {
        let (mut next, mut body) = (UDP, udp(payload));
        for &(ty, len) in extensions.iter().rev() {
            let mut header = vec![0; len];
            (header[0], header[1]) = (next, if ty == 51 { len / 4 - 2 } else { len / 8 - 1 } as u8);
            (next, body) = (ty, [header, body].concat());
        }
        let [high, low] = (body.len() as u16).to_be_bytes();
        let addresses = [self.rig.client.v6.octets(), self.rig.server.v6.octets()].concat();
        [&ethernet(tags, 0x86dd), &[0x60, 0, 0, 0, high, low, next, 64][..], &addresses, &body]
            .concat()
    }
}

fn ethernet(tags: &[u16], ethertype: u16) -> Vec<u8> {
    let words = tags.iter().flat_map(|&tag| [tag, 7]).chain([ethertype]);
    [2; 12].into_iter().chain(words.flat_map(u16::to_be_bytes)).collect()
}

fn udp(payload: &[u8]) -> Vec<u8> {
    [&[50_000, PORT, 8 + payload.len() as u16, 0].map(u16::to_be_bytes).concat(), payload].concat()
}

fn patched(mut frame: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    frame[offset..offset + bytes.len()].copy_from_slice(bytes);
    frame
}

#[test]
fn up_to_two_vlan_tags() {
    let bench = Bench::new();
    for (tags, expected) in [
        (&[][..], Stamped),
        (&[0x8100], Stamped),
        (&[0x88a8, 0x8100], Stamped),
        (&[0x8100, 0x8100], Stamped),
        (&[0x88a8, 0x8100, 0x8100], Ignored),
    ] {
        assert_eq!(bench.run(100, |quic| bench.v4(tags, 0, quic)), expected, "{tags:x?}");
        assert_eq!(bench.run(100, |quic| bench.v6(tags, &[], quic)), expected, "{tags:x?}");
    }
}

#[test]
fn ipv4_options() {
    let bench = Bench::new();
    for options in (4..=40).step_by(4) {
        assert_eq!(bench.run(100, |quic| bench.v4(&[0x8100], options, quic)), Stamped);
    }
}

#[test]
fn ipv6_extension_headers() {
    let bench = Bench::new();
    for (extensions, expected) in [
        (&[(0, 8)][..], Stamped),
        (&[(0, 16), (60, 8), (43, 24), (51, 12), (60, 8)], Stamped),
        (&[(60, 2048); 3], Stamped),
        (&[(60, 8); 6], Stamped),
        (&[(60, 8); 7], Ignored),
        (&[(50, 8)], Ignored),
    ] {
        assert_eq!(
            bench.run(100, |quic| bench.v6(&[], extensions, quic)),
            expected,
            "{extensions:?}"
        );
    }
    let segments_left = |quic: &[u8]| patched(bench.v6(&[], &[(43, 24)], quic), 57, &[1]);
    assert_eq!(bench.run(100, segments_left), Ignored);
}

#[test]
fn fragments_pass_unstamped() {
    let bench = Bench::new();
    for flags_and_offset in [[0x20, 0], [0x20, 9], [0, 9]] {
        assert_eq!(
            bench.run(100, |quic| patched(bench.v4(&[], 0, quic), 20, &flags_and_offset)),
            Ignored
        );
    }
    assert_eq!(bench.run(100, |quic| bench.v6(&[], &[(44, 8)], quic)), Ignored);
}

#[test]
fn the_udp_length_finds_the_end() {
    let bench = Bench::new();
    for padding in [&[0][..], &[0; 20], &[0xff; 4]] {
        assert_eq!(bench.run(17, |quic| [&bench.v4(&[], 0, quic), padding].concat()), Stamped);
    }
}

#[test]
fn frames_in_several_buffers() {
    let bench = Bench::new();
    // Around 3,480 bytes, the fingerprint straddles the end of the first buffer.
    for len in (3440..3500).step_by(3).chain([8972, 20_000]) {
        assert_eq!(bench.run(len, |quic| bench.v4(&[], 0, quic)), Stamped, "{len}");
    }
}

#[test]
fn a_frame_cut_anywhere_is_unparseable() {
    let bench = Bench::new();
    for len in 14..14 + 4 + 24 + 8 + 24 {
        assert_eq!(
            bench.run(24, |quic| bench.v4(&[0x8100], 4, quic)[..len].to_vec()),
            Unparseable,
            "{len}"
        );
    }
    for len in 14..14 + 40 + 8 + 8 + 24 {
        assert_eq!(
            bench.run(24, |quic| bench.v6(&[], &[(0, 8)], quic)[..len].to_vec()),
            Unparseable,
            "{len}"
        );
    }
}

#[test]
fn headers_that_contradict_themselves() {
    let bench = Bench::new();
    for (offset, bytes) in [
        (14, &[0x44][..]),
        (14, &[0x65]),
        (16, &[0, 127]),
        (38, &[0, 7]),
        (38, &[0, 109]),
        (38, &[0, 24]),
    ] {
        assert_eq!(
            bench.run(100, |quic| patched(bench.v4(&[], 0, quic), offset, bytes)),
            Unparseable
        );
    }
}

#[test]
fn other_traffic_is_ignored() {
    let bench = Bench::new();
    let (arp, tcp, other_host, other_port) =
        ((12, &[8, 6][..]), (23, &[6][..]), (33, &[9][..]), (36, &[0, 53][..]));
    for (offset, bytes) in [arp, tcp, other_host, other_port] {
        assert_eq!(bench.run(100, |quic| patched(bench.v4(&[], 0, quic), offset, bytes)), Ignored);
    }
    let in_transit = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 2).octets();
    assert_eq!(bench.run(100, |quic| patched(bench.v6(&[], &[], quic), 38, &in_transit)), Ignored);
}

#[test]
fn every_damaged_header_passes_unchanged() {
    let bench = Bench::new();
    let quic = packet(1, 40);
    for frame in [bench.v4(&[0x8100], 4, &quic), bench.v6(&[0x8100], &[(0, 8), (51, 12)], &quic)] {
        for (offset, value) in
            (12..frame.len()).flat_map(|offset| (0..=255).map(move |value| (offset, value)))
        {
            let damaged = patched(frame.clone(), offset, &[value]);
            assert_eq!(
                bpf::test_run(bench.program.as_fd(), &damaged),
                (bpf::XDP_PASS, damaged.clone())
            );
        }
    }
}
