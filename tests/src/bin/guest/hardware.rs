//! Hardware time from the test driver, through the real binary.

pub(crate) mod figures;
pub(crate) mod settings;
pub(crate) mod times;

use std::net::{Ipv6Addr, UdpSocket};
use std::time::Duration;

use quicstamp_client::{Monotonic, Source};
use quicstamp_daemon::status;
use quicstamp_tests::nic::{Nic, Settings};
use quicstamp_tests::quic::{Pair, Report, Setup};
use quicstamp_tests::udp::{PORT, Receiver, packet};
use quicstamp_tests::{Rig, block_on, eventually};

/// How many nanoseconds hardware time may be off. The guest's own time is exact.
const TOLERANCE: i64 = 200;

/// Two hosts that the test driver joins.
struct Lab {
    nic: Nic,
    /// One for each of the NIC's queues.
    senders: [UdpSocket; 2],
    rig: Rig,
}

/// A packet's stamp beside the truth.
#[derive(Clone, Copy, Debug)]
struct Outcome {
    source: Source,
    /// In nanoseconds.
    error: i64,
    /// From the wire to the read, which bounds the error of kernel time.
    age: i64,
}

impl Outcome {
    fn is_exact(&self) -> bool {
        self.source == Source::Hardware && self.error.abs() <= TOLERANCE
    }
}

impl Lab {
    /// With the NIC still down.
    fn down(settings: Settings<'_>) -> Self {
        let rig = Rig::with_bpffs();
        let nic = Nic::in_place_of_veth(&rig, settings);
        let senders =
            [9000, 9001].map(|port| Rig::bind(&rig.client, (Ipv6Addr::UNSPECIFIED, port)));
        Self { nic, senders, rig }
    }

    fn new(settings: Settings<'_>) -> Self {
        let lab = Self::down(settings);
        lab.set_link("up");
        lab
    }

    fn set_link(&self, state: &str) {
        Rig::sh(&self.rig.server, &format!("ip link set nic0 {state}"));
    }

    fn daemon(&self, args: &[&str]) -> std::process::Command {
        let mut daemon = self.rig.quicstamp(&["daemon", "--interface", "nic0"]);
        if !args.contains(&"--no-pin") {
            daemon.arg("--pin-dir").arg(self.rig.pin_dir());
        }
        daemon.args(args);
        daemon
    }

    fn start(&mut self, args: &[&str]) {
        let daemon = Rig::launch(&self.rig.server, &mut self.daemon(args), &self.rig.socket());
        self.rig.daemon = Some(daemon);
    }

    fn interface(&self) -> status::Interface {
        self.rig.status().interfaces.remove(0)
    }

    /// Sends a packet to `queue` for each of `pauses`, which follows it, and then reads them all.
    fn burst(
        &mut self,
        receiver: &Receiver,
        packets: impl IntoIterator<Item = (usize, Duration)>,
    ) -> Vec<Outcome> {
        let send = |(queue, pause): (usize, Duration)| {
            self.senders[queue].send_to(&packet(1, 1200), (self.rig.server.v4, PORT)).unwrap();
            std::thread::sleep(pause);
        };
        let count = packets.into_iter().map(send).count();
        let (taken, read) = (receiver.take(count), Monotonic::now());
        let outcome = |(payload, stamp): (Vec<u8>, Option<quicstamp_client::Stamp>)| {
            let (truth, stamp) = (self.nic.arrival(payload.last_chunk().unwrap()), stamp.unwrap());
            let since = |time: Monotonic| time.as_nanos() as i64 - truth.as_nanos() as i64;
            Outcome { source: stamp.source, error: since(stamp.time), age: since(read) }
        };
        taken.into_iter().map(outcome).collect()
    }

    fn bounce(&mut self, receiver: &Receiver) -> Outcome {
        self.burst(receiver, [(0, Duration::ZERO)])[0]
    }

    #[track_caller]
    fn await_hardware(&mut self, receiver: &Receiver) {
        eventually("a stamp is the NIC's", || self.bounce(receiver).is_exact());
    }

    /// Connects over QUIC, on another port than the plain receiver's.
    async fn connect(&self) -> Pair {
        let (rig, address) = (&self.rig, (self.rig.server.v4, PORT + 1).into());
        let server = Setup { address, ..Setup::server(rig) }.build(&rig.server);
        Pair::connect(Setup::client(rig).build(&rig.client), server, address).await
    }

    fn upload(&self, len: usize) -> Report {
        block_on(async {
            let pair = self.connect().await;
            pair.upload(len / 10).await;
            pair.audited_upload(len).await
        })
    }

    /// In nanoseconds, for each packet of `report`: its stamp less the truth, and the same of the
    /// time that the peer decoded, up to one constant.
    fn errors(&mut self, report: &Report) -> Vec<[i64; 2]> {
        let errors = report.stamped.iter().map(|(sent, seen, sample)| {
            let truth = self.nic.arrival(&sent.fingerprint).as_nanos() as i64;
            let stamp = seen.stamp.unwrap().time.as_nanos() as i64;
            [stamp - truth, sample.received.as_nanos() as i64 - truth]
        });
        errors.collect()
    }
}

fn spread(values: impl Iterator<Item = i64> + Clone) -> i64 {
    values.clone().max().unwrap() - values.min().unwrap()
}
