//! Connection churn, daemon kills and link flaps, for as many minutes as the argument says.
//!
//! The daemon is killed only in the first half, so that the second shows whether it leaks.

use std::fs;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use quicstamp_client::Listener;
use quicstamp_tests::quic::{Crowd, Setup, Tally};
use quicstamp_tests::udp::PORT;
use quicstamp_tests::{Rig, block_on, cost, percentile};
use rustix::process::Signal;

/// Resident bytes, and open descriptors.
fn usage(pid: u32) -> [u64; 2] {
    [cost::resident(pid), fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64]
}

fn main() {
    let minutes = std::env::args().nth(1).and_then(|minutes| minutes.parse().ok()).unwrap_or(10);
    block_on(soak(Duration::from_mins(minutes)));
}

async fn soak(duration: Duration) {
    let mut rig = Rig::with_bpffs();
    let pin_dir = rig.pin_dir().display().to_string();
    rig.start_daemon(&["--pin-dir", &pin_dir]);
    let client = Setup::client(&rig).build(&rig.client);
    let server = Setup::server(&rig).build(&rig.server);
    let (start, mut tally, mut history) =
        (Instant::now(), Tally::default(), [Vec::new(), Vec::new()]);
    let (mut rounds, mut kills, mut flaps) = (0, 0, 0);

    while start.elapsed() < duration {
        rounds += 1;
        let passer_by =
            Listener::register(Rig::bind(&rig.server, (Ipv6Addr::UNSPECIFIED, 0)), &rig.options());
        let crowd = Crowd::gather(&client, &server, (rig.server.v4, PORT).into(), 50).await;
        let is_first_half = start.elapsed() < duration / 2;
        let (kill, flap) = (is_first_half && rounds % 7 == 0, rounds % 11 == 0);
        crowd.chatter(2000, 4000, 1).await;
        if kill {
            rig.stop_daemon(Signal::KILL);
        }
        if flap {
            Rig::sh(&rig.server, "ip link set veth0 down");
        }
        crowd.chatter(200, 4000, 1).await;
        if flap {
            Rig::sh(&rig.server, "ip link set veth0 up");
        }
        if kill {
            rig.start_daemon(&["--pin-dir", &pin_dir]);
        }
        crowd.chatter(2000, 4000, 1).await;
        crowd.disperse(&mut tally).await;
        drop(passer_by.unwrap());
        assert_eq!(tally.wrong, 0, "wrong stamps in round {rounds}");

        (kills, flaps) = (kills + u32::from(kill), flaps + u32::from(flap));
        history[0].push(usage(std::process::id()));
        history[1].extend((!is_first_half).then(|| usage(rig.daemon.as_ref().unwrap().0.id())));
        if rounds % 200 == 0 {
            println!("{:4} s: {tally:?}", start.elapsed().as_secs());
        }
    }

    println!("{} connections, {kills} kills, {flaps} flaps: {tally:?}", rounds * 50);
    assert!(tally.stamped * 10 > tally.arrived * 9, "stamps did not come back");
    for (name, history) in ["server", "daemon"].into_iter().zip(history) {
        // The first quarter is for warming up.
        let quarters: Vec<_> = history.chunks(history.len().div_ceil(4)).collect();
        let median = |quarter: &[[u64; 2]]| {
            [0, 1].map(|index| percentile(quarter.iter().map(|usage| usage[index]), 50))
        };
        let ([early, early_files], [late, late_files]) = (median(quarters[1]), median(quarters[3]));
        println!(
            "{name}: from {} to {} KiB, and from {early_files} to {late_files} descriptors",
            early >> 10,
            late >> 10
        );
        assert!(late <= early + early / 20 && late_files <= early_files, "the {name} leaks");
    }
}
