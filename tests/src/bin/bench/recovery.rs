//! How long it takes until stamps are back, and until NAT has ended a grant.

use std::time::{Duration, Instant};

use quicstamp_client::Source::{Socket, Xdp};
use quicstamp_tests::traffic::Traffic;
use quicstamp_tests::udp::{PORT, Receiver};
use quicstamp_tests::{NOBODY, Rig, as_user, eventually};
use rustix::process::Signal;

use crate::Row;
use crate::spread::Spread;

type Event = fn(&mut Rig, &Traffic) -> Duration;

const EVENTS: [(&str, Event); 4] = [
    ("From a daemon's start to its stamps", |rig, traffic| {
        rig.stop_daemon(Signal::TERM);
        traffic.expect(Socket);
        rig.start_daemon(&["--no-pin"]);
        traffic.expect(Xdp)
    }),
    ("From a link coming up again to its stamps", |rig, traffic| {
        Rig::sh(&rig.server, "ip link set veth0 down");
        Rig::sh(&rig.server, "ip link set veth0 up");
        traffic.expect(Xdp)
    }),
    ("From an interface being made again to its stamps", |rig, traffic| {
        Rig::sh(&rig.server, "ip link delete veth0");
        rig.connect().unwrap();
        traffic.expect(Xdp)
    }),
    ("From a rule for NAT to the end of an untrusted user's stamps", |rig, _| {
        let socket = Rig::bind(&rig.server, (rig.server.v4, PORT + 1));
        let _spy = as_user(NOBODY, || Receiver::on(socket, &rig.options()));
        let chain = "add chain ip t c { type nat hook postrouting priority 100 ; }";
        let start = Instant::now();
        Rig::sh(&rig.server, &format!("nft add table ip t ; {chain} ; add rule ip t c masquerade"));
        eventually("the rings are freed", || rig.status().listeners.len() == 1);
        start.elapsed()
    }),
];

pub(crate) fn run() {
    for (measure, event) in EVENTS {
        let seconds = Vec::from_iter((0..7).map(|_| {
            let mut rig = Rig::with_daemon();
            let traffic = Traffic::start(&rig);
            traffic.expect(Xdp);
            event(&mut rig, &traffic).as_secs_f64()
        }));
        let met = seconds.iter().all(|&seconds| seconds < 2.0);
        Row { measure, result: format!("{} s", Spread::of(seconds)), target: "2 s", met }.print();
    }
}
