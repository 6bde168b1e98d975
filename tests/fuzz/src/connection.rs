//! The frame walker, the rewriter and the negotiation, on two ends with everything on.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use quicstamp_proto::frame::Frame;
use quicstamp_proto::path_data::{EnableBdp, PathData, Roles};
use quicstamp_proto::{AckFormat, Config, Extension, Level, Packet, Reserve, Side};
use quicstamp_quic::estimate::{DelayEstimator, PathMeter};

/// A byte of settings, then steps of three bytes and a payload: what to do, by how much the packet
/// number and the time move, and the payload's length.
pub(crate) const PACKETS: &[&str] = &[
    "00  00 01 01 01  00 01 04 0800c0ff  01 01 05 0202000001  03 01 0c 83178307 02000001 01 00 01 0a",
    "03  00 01 01 01  00 01 01 01  01 01 05 0202000001  03 01 0c 83178307 02000001 01 00 00 0a",
    "40  00 01 01 01  00 01 01 01  01 01 08 0302000001 010000  03 01 0d 40b1 02000001 02 0250 01 00010a",
    "41  00 01 01 01  01 01 05 0201000000  00 79 01 01  01 01 05 0202000000  03 01 09 42f54100 0202000000",
    "01  00 01 01 01  01 01 05 0201000000  03 01 06 020100000000",
    "02  00 01 01 01  01 01 05 0201000000  03 01 06 340109000000",
    "04  40 01 01 01  00 01 01 01  01 01 0c 3e0101000000 3e0001000000  00 01 04 7e750100",
    "00  05 01 0e 8000ebd9 43e8 4064 1e 04 c0000201  01 01 01 01  04 01 09 8051a7d2 01 3f00 01ee  00 01 01 01",
];

pub(crate) const PARAMETERS: &[&str] = &[
    "0a 01 05  3e 01 04  8004ac07 02 40ff  8004ac26 01 03  8000ebd9 01 01  8051a7d0 01 07",
    "9fed5311 01 20  9fed5312 01 02  8ff0a001 01 01  8ff0a002 01 0a  8ff0a003 01 03  8ff0a004 01 03",
    "8ff0a002 01 20  8ff0a003 01 14  50de 00  80007158 01 03",
];

static BASIS: LazyLock<Instant> = LazyLock::new(Instant::now);

fn end(format: AckFormat, reserve: Reserve, side: Side, params: &mut Vec<u8>) -> Extension {
    let mut config = Config::default();
    config.ack_format(format).reserve(reserve).enable_bdp(EnableBdp::ReceiveAndReturn);
    config.congestion_data(Roles::CONSUME | Roles::CACHE | Roles::CONSIDER | Roles::SHARE);
    let mut extension = Extension::new(&config, *BASIS);
    extension.start(side, params, *BASIS);
    extension.collect(true);
    extension
}

pub(crate) fn parameters(input: &[u8]) {
    for &format in AckFormat::ALL {
        let mut extension = end(format, Reserve::default(), Side::Client, &mut vec![0x3e, 1, 4]);
        extension.remember(input);
        if extension.negotiate(input).is_ok() {
            let packet = Packet { level: Level::OneRtt, path: 0, number: 0 };
            let now = *BASIS + Duration::from_secs(1);
            extension.on_receive(packet, &mut [0x01], Some(now), || now).unwrap();
            assert!(
                send(&mut extension, packet, &[2, 0, 0, 0, 0], now).len()
                    <= 5 + extension.max_reserve()
            );
        }
    }
}

/// No extension's frame gets past the hook, from a peer that has announced nothing or in a handshake.
pub(crate) fn unannounced(payload: &[u8]) {
    let mut config = Config::default();
    config.ack_formats(&[AckFormat::USUAL, &[AckFormat::Mvfst]].concat()).unwrap();
    let mut extension = Extension::new(&config, *BASIS);
    let _ = extension.on_handshake_packet(&mut payload.to_vec());
    extension.negotiate(&[]).unwrap();
    let (packet, mut payload) =
        (Packet { level: Level::OneRtt, path: 0, number: 0 }, payload.to_vec());
    if !extension.must_drop(packet.level, &payload)
        && let Ok(len) = extension.on_receive(packet, &mut payload, None, || *BASIS)
    {
        assert_eq!(Extension::check_handshake_packet(&payload[..len]), Ok(()));
    }
}

/// Whatever one end's stack writes reaches the other's unchanged, but for PADDING and PING. And
/// nothing that a hostile peer writes gets an extension's frame past the hook.
pub(crate) fn packets(input: &[u8]) {
    let Some((&settings, mut steps)) = input.split_first() else {
        return;
    };
    let format =
        AckFormat::ALL[usize::from((settings & 3) | (settings >> 4 & 4)) % AckFormat::ALL.len()];
    let multipath = settings & 4 != 0;
    let reserve = [Reserve::up_to(256), Reserve::up_to(24), Reserve::constant(40)]
        [usize::from(settings >> 3 & 7) % 3];
    let mut params = [(); 2].map(|()| if multipath { vec![0x3e, 1, 4] } else { Vec::new() });
    let mut ends = [0, 1].map(|index| {
        end(format, reserve.unwrap(), [Side::Client, Side::Server][index], &mut params[index])
    });
    (0..2).for_each(|index| ends[index].negotiate(&params[1 - index]).unwrap());

    let (mut numbers, mut now) = ([0_u64; 2], *BASIS);
    let (mut delay, mut meter) = (DelayEstimator::default(), PathMeter::new(now));
    while let [action, step, len, rest @ ..] = steps {
        let (frames, rest) = rest.split_at(rest.len().min((*len).into()));
        steps = rest;
        let [from, to] =
            ends.get_disjoint_mut([usize::from(action & 1), usize::from(!action & 1)]).unwrap();
        let number = &mut numbers[usize::from(action & 1)];
        *number += 1 << ((step & 7) * 4);
        now += Duration::from_micros(1 << (step >> 3));
        let packet = Packet {
            level: Level::OneRtt,
            path: if multipath { (action >> 5).into() } else { 0 },
            number: *number,
        };

        if action & 4 != 0 {
            PathData::parse(frames).into_iter().flatten().for_each(|data| from.send(&data));
        } else if action & 2 != 0 {
            let mut payload = frames.to_vec();
            let Ok(len) = to.on_receive(packet, &mut payload, Some(now), || now) else {
                return;
            };
            assert_eq!(Extension::check_handshake_packet(&payload[..len]), Ok(()));
        } else if let Some(written) = of_a_stack(frames, multipath) {
            let mut payload = send(from, packet, frames, now);
            let len = to.on_receive(packet, &mut payload, Some(now), || now).unwrap();
            assert_eq!(of_a_stack(&payload[..len], multipath), Some(written));
        }
        for sample in &to.take_samples() {
            meter.on_sample(sample);
            assert!(delay.update(sample).queueing <= sample.rtt() + Duration::from_micros(1));
        }
    }
}

fn send(extension: &mut Extension, packet: Packet, frames: &[u8], now: Instant) -> Vec<u8> {
    let reserve = extension.reserve(packet.level);
    assert!(reserve <= extension.max_reserve());
    let mut payload = [frames, &vec![0xee; reserve]].concat();
    extension.on_send(packet, &mut payload, 1200, || now);
    payload
}

/// The frames but for PADDING and PING, if a stack could have written them. An ACK is by its fields.
fn of_a_stack(mut payload: &[u8], multipath: bool) -> Option<Vec<String>> {
    let (mut frames, mut acks) = (Vec::new(), 0);
    while !payload.is_empty() {
        let frame = Frame::parse(payload).ok()?.filter(|frame| !frame.is_extension())?;
        payload = &payload[frame.bytes.len()..];
        match &frame.ack {
            Some(ack) if ack.path.is_some() != multipath => return None,
            Some(ack) => {
                acks += u32::from(!multipath);
                frames.push(format!(
                    "{:?}",
                    (ack.path, ack.delay, ack.ecn, Vec::from_iter(ack.ranges()))
                ));
            }
            None if frame.ty > 1 => frames.push(hex::encode(frame.bytes)),
            None => {}
        }
    }
    (acks <= 1).then_some(frames)
}
