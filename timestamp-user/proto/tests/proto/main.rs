//! Two ends of the extension on a virtual clock.

mod errors;
mod formats;
mod multipath;
mod mvfst;
mod path_data;
mod properties;
mod ranges;
mod revisions;
mod samples;
mod sets;
mod time_stamp;

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use quicstamp_proto::frame::Frame;
use quicstamp_proto::{AckFormat, Config, Error, Exponent, Extension, Level, Packet, Sample, Side};

const PING: [u8; 1] = [0x01];

static BASIS: LazyLock<Instant> = LazyLock::new(Instant::now);

fn at(micros: u64) -> Instant {
    *BASIS + Duration::from_micros(micros)
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

fn varint(value: u64) -> Vec<u8> {
    let class = [1 << 6, 1 << 14, 1 << 30].iter().filter(|&&limit| value >= limit).count();
    let mut bytes = value.to_be_bytes()[8 - (1 << class)..].to_vec();
    bytes[0] |= (class as u8) << 6;
    bytes
}

/// The ACK that a stack would write for `packets`.
fn plain_ack(packets: impl IntoIterator<Item = u64>) -> Vec<u8> {
    let packets: Vec<_> = BTreeSet::from_iter(packets).into_iter().rev().collect();
    let runs: Vec<_> = packets.chunk_by(|a, b| *a == b + 1).collect();
    let mut fields = vec![0x02, packets[0], 0, runs.len() as u64 - 1, runs[0].len() as u64 - 1];
    for pair in runs.windows(2) {
        fields.extend([pair[0].last().unwrap() - pair[1][0] - 2, pair[1].len() as u64 - 1]);
    }
    fields.into_iter().flat_map(varint).collect()
}

fn frames(mut payload: &[u8]) -> Vec<Frame<'_>> {
    let mut frames = Vec::new();
    while !payload.is_empty() {
        let frame = Frame::parse(payload).unwrap().unwrap();
        payload = &payload[frame.bytes.len()..];
        frames.push(frame);
    }
    frames
}

fn without_padding(payload: &[u8]) -> Vec<u8> {
    frames(payload).iter().filter(|f| f.ty != 0).flat_map(|f| f.bytes.to_vec()).collect()
}

/// Without the PADDING at its end, in any format.
fn trim(mut payload: &[u8]) -> &[u8] {
    while let [rest @ .., 0] = payload {
        payload = rest;
    }
    payload
}

/// Packet numbers with microseconds, in wire order.
fn reported(payload: &[u8], exponent: u64) -> Vec<(u64, u64)> {
    let sections = frames(payload).into_iter().filter_map(|frame| frame.ack?.timestamps);
    sections
        .flat_map(|section| section.decode(Exponent::new(exponent).unwrap()).unwrap())
        .map(|timestamp| (timestamp.packet_number, timestamp.time.as_micros() as u64))
        .collect()
}

fn revision_02() -> Config {
    Config::default().ack_format(AckFormat::ReceiveTs).clone()
}

fn asking(max: u16, exponent: u64) -> Config {
    revision_02().max_timestamps(max).exponent(Exponent::new(exponent).unwrap()).clone()
}

fn packet(path: u32, number: u64) -> Packet {
    Packet { level: Level::OneRtt, path, number }
}

/// The transport parameters of an end whose stack has written `stack`.
fn params(config: &Config, stack: &str) -> Vec<u8> {
    let mut params = hex(stack);
    Extension::new(config, at(0)).start(Side::Client, &mut params, at(0));
    params
}

struct End {
    extension: Extension,
    next_packet: u64,
    /// The path of the packets that are sent and received.
    path: u32,
    samples: Vec<Sample>,
}

impl End {
    fn new(config: &Config, peer: &Config) -> Self {
        Self::on_stacks(config, "", peer, "")
    }

    fn on_stacks(config: &Config, stack: &str, peer: &Config, peer_stack: &str) -> Self {
        let mut extension = Extension::new(config, at(0));
        extension.start(Side::Client, &mut hex(stack), at(0));
        extension.negotiate(&params(peer, peer_stack)).unwrap();
        Self { extension, next_packet: 0, path: 0, samples: Vec::new() }
    }

    fn reserve(&self) -> usize {
        self.extension.reserve(Level::OneRtt)
    }

    fn sampled(&self) -> Vec<u64> {
        self.samples.iter().map(|sample| sample.packet_number).collect()
    }

    fn facing(peer: &Config) -> Self {
        Self::new(&revision_02(), peer)
    }

    fn receive(&mut self, number: u64, frames: &[u8], micros: u64) -> Result<Vec<u8>, Error> {
        let mut payload = frames.to_vec();
        let stamp = Some(at(micros));
        let len =
            self.extension
                .on_receive(packet(self.path, number), &mut payload, stamp, || at(micros))?;
        payload.truncate(len);
        self.samples.extend(self.extension.take_samples());
        Ok(payload)
    }

    fn pings(&mut self, arrivals: impl IntoIterator<Item = (u64, u64)>) {
        for (number, micros) in arrivals {
            self.receive(number, &PING, micros).unwrap();
        }
    }

    fn send(&mut self, frames: &[u8], micros: u64) -> Vec<u8> {
        let mut payload = [frames, &vec![0xee; self.reserve()]].concat();
        let size = payload.len() + 26;
        self.extension
            .on_send(packet(self.path, self.next_packet), &mut payload, size, || at(micros));
        self.next_packet += 1;
        payload
    }

    fn ack(&mut self, packets: impl IntoIterator<Item = u64>) -> Vec<u8> {
        self.send(&plain_ack(packets), 0)
    }
}
