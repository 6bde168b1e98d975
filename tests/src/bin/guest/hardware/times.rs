//! The times that packets get, through stalls and steps.

use std::thread::sleep;
use std::time::Duration;

use quicstamp_client::Source;
use quicstamp_daemon::status;
use quicstamp_tests::nic::{COALESCING, Quirk, Settings, Step};
use quicstamp_tests::udp::{PORT, Receiver};
use quicstamp_tests::{block_on, eventually};
use rustix::process::Signal;

use super::{Lab, Outcome, TOLERANCE, spread};

const MS: i64 = 1_000_000;

/// What the manual allows a step beyond the pause before the next packet, in nanoseconds.
const SLACK: i64 = 10_000;

pub(crate) fn run(mode: &str) {
    let lab = &mut Lab::new(Settings::default());
    lab.start(&["--mode", mode, "--clock", "hardware"]);
    let (receiver, rng) = (&Receiver::new(&lab.rig, PORT), &mut fastrand::Rng::with_seed(1));
    the_first_packets_have_it(lab, receiver);
    stalls_keep_it(lab, receiver, rng);
    it_reaches_the_peer_behind_gro(lab);
    a_step_that_a_program_makes_gives_no_worse_time(lab, receiver, rng);
    any_other_step_stays_within_its_bound(lab, receiver, rng);
    kernel_time_stands_in(lab, receiver, mode);
    no_step_or_change_of_source_reaches_the_peer_as_delay(lab, receiver);
    a_dead_daemons_mapping_expires(lab, receiver);
    lab.start(&["--mode", mode, "--clock", "hardware"]);
    a_step_just_after_a_crash_is_noticed(lab, receiver);
    println!("all holds on the driver");
}

#[track_caller]
fn assert_exact(outcomes: &[Outcome], when: impl std::fmt::Debug) {
    assert!(outcomes.iter().all(Outcome::is_exact), "{when:?}: {outcomes:?}");
}

/// Kernel time is late by up to the packet's age, and set back by up to the coalescing.
fn is_no_worse_than_kernel_time(outcome: &Outcome) -> bool {
    match outcome.source {
        Source::Hardware => (-TOLERANCE..=outcome.age).contains(&outcome.error),
        _ => (-(COALESCING.as_nanos() as i64)..=outcome.age).contains(&outcome.error),
    }
}

/// Evenly in the logarithm.
fn draw(rng: &mut fastrand::Rng, least: i64, most: i64) -> i64 {
    (least as f64 * (most as f64 / least as f64).powf(rng.f64())) as i64
}

fn the_first_packets_have_it(lab: &mut Lab, receiver: &Receiver) {
    assert_exact(&lab.burst(receiver, [(0, Duration::ZERO); 20]), "after the start");
    sleep(Duration::from_secs(8));
    assert_exact(&lab.burst(receiver, [(0, Duration::ZERO); 20]), "after a long pause");
    sleep(Duration::from_secs(1));
    lab.nic.stall(Duration::from_millis(100));
    assert_exact(&[lab.bounce(receiver)], "alone in a stall");
}

/// One queue stalls, and the other runs ahead of it.
fn stalls_keep_it(lab: &mut Lab, receiver: &Receiver, rng: &mut fastrand::Rng) {
    let drawn = Vec::from_iter((0..10).map(|_| draw(rng, MS / 2, 100 * MS)));
    for stall in drawn.into_iter().chain([100 * MS]).map(|ns| Duration::from_nanos(ns as u64)) {
        lab.nic.stall(stall);
        let count = rng.u32(2..200);
        let packets = (0..count).map(|index| (index as usize % 2, stall * 3 / 2 / count));
        assert_exact(&lab.burst(receiver, packets), stall);
    }
    assert_eq!(lab.interface().clock.steps, 0);
}

fn it_reaches_the_peer_behind_gro(lab: &mut Lab) {
    let report = lab.upload(1_000_000).all_from(Source::Hardware);
    assert!(report.seen().filter(|seen| seen.merged).count() > report.stamped.len() / 2);
    let errors = lab.errors(&report);
    assert!(errors.iter().all(|[ring, _]| ring.abs() <= TOLERANCE));
    // The wire rounds to a microsecond.
    assert!(spread(errors.iter().map(|&[_, peer]| peer)) <= 1000 + TOLERANCE);
}

/// The hard case: after a pause, a step back looks just like a stall.
fn a_step_that_a_program_makes_gives_no_worse_time(
    lab: &mut Lab,
    receiver: &Receiver,
    rng: &mut fastrand::Rng,
) {
    let steps = lab.interface().clock.steps;
    for round in 0..12 {
        let how = [Step::Set, Step::Shift][round % 2];
        let nanos = draw(rng, 20_000, 2000 * MS) * [-1, -1, 1][round % 3];
        sleep(Duration::from_millis(rng.u64(150..200)));
        lab.nic.step(how, nanos);
        let outcomes = [(); 40].map(|()| lab.bounce(receiver));
        assert!(outcomes.iter().all(is_no_worse_than_kernel_time), "{how:?} {nanos} {outcomes:?}");
        lab.await_hardware(receiver);
    }
    assert_eq!(lab.interface().clock.steps, steps + 12);
}

fn any_other_step_stays_within_its_bound(
    lab: &mut Lab,
    receiver: &Receiver,
    rng: &mut fastrand::Rng,
) {
    for round in 0..12 {
        let nanos = draw(rng, 20_000, 2000 * MS) * [-1, -1, 1][round % 3];
        let before = quicstamp_client::Monotonic::now();
        lab.bounce(receiver);
        lab.nic.step(Step::Unannounced, nanos);
        let mut outcomes = vec![lab.bounce(receiver)];
        let pause = quicstamp_client::Monotonic::now().saturating_duration_since(before);
        outcomes.extend((0..150).map(|_| lab.bounce(receiver)));
        let bound = pause.as_nanos() as i64 + SLACK;
        let holds = |one: &Outcome| is_no_worse_than_kernel_time(one) || one.error.abs() <= bound;
        assert!(outcomes.iter().all(holds), "{nanos} {outcomes:?}");
        // That has taken longer than the daemon's interval.
        assert!(is_no_worse_than_kernel_time(&lab.bounce(receiver)));
        lab.await_hardware(receiver);
    }
}

fn kernel_time_stands_in(lab: &mut Lab, receiver: &Receiver, mode: &str) {
    let quirks = [Quirk::NoStamps, Quirk::Pointers];
    for quirk in &quirks[..if mode == "trace" { 2 } else { 1 }] {
        lab.nic.set(Settings { quirks: &[*quirk], ..Settings::default() });
        assert!((0..20).all(|_| lab.bounce(receiver).source == Source::Xdp));
        eventually("the status agrees", || {
            lab.bounce(receiver);
            lab.interface().clock.reason.is_some_and(|why| why.contains("no usable hardware"))
        });
        lab.nic.set(Settings::default());
        assert_exact(&[lab.bounce(receiver)], "with stamps again");
        eventually("the status agrees", || {
            lab.bounce(receiver);
            lab.interface().clock.source == status::Source::Hardware
        });
    }
    lab.nic.stall(Duration::from_millis(300));
    let outcome = lab.bounce(receiver);
    assert!(outcome.source == Source::Xdp && is_no_worse_than_kernel_time(&outcome));
    lab.await_hardware(receiver);
}

fn no_step_or_change_of_source_reaches_the_peer_as_delay(lab: &mut Lab, receiver: &Receiver) {
    // Lone packets all wait the whole coalescing, and the daemon must have seen only such of late.
    for _ in 0..300 {
        lab.bounce(receiver);
        sleep(Duration::from_millis(25));
    }
    let report = block_on(async {
        let pair = lab.connect().await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        let audit = pair.audit_upload();
        let (off, on) = (&[Quirk::NoStamps][..], &[][..]);
        for (quirks, step) in [(off, 0), (on, 5 * MS), (on, -5 * MS), (off, 1 << 40), (on, 0)] {
            lab.nic.set(Settings { quirks, ..Settings::default() });
            lab.nic.step(Step::Shift, step);
            for _ in 0..60 {
                pair.up.send_datagram(vec![0; 100].into()).unwrap();
                pair.down.read_datagram().await.unwrap();
                tokio::time::sleep(Duration::from_millis(3)).await;
            }
        }
        audit.settle().await
    });
    assert!(report.from_source(Source::Hardware) > 60 && report.from_source(Source::Xdp) > 120);
    let spread = spread(lab.errors(&report).into_iter().map(|[_, peer]| peer));
    assert!(spread <= COALESCING.as_nanos() as i64 + SLACK * 5, "{spread} ns");
}

fn a_dead_daemons_mapping_expires(lab: &mut Lab, receiver: &Receiver) {
    lab.await_hardware(receiver);
    lab.rig.stop_daemon(Signal::KILL);
    sleep(Duration::from_millis(300));
    assert_eq!(lab.bounce(receiver).source, Source::Xdp);
}

fn a_step_just_after_a_crash_is_noticed(lab: &mut Lab, receiver: &Receiver) {
    lab.await_hardware(receiver);
    lab.rig.stop_daemon(Signal::KILL);
    sleep(Duration::from_millis(60));
    lab.nic.step(Step::Shift, -40 * MS);
    let outcomes = [(); 20].map(|()| lab.bounce(receiver));
    assert!(outcomes.iter().all(is_no_worse_than_kernel_time), "{outcomes:?}");
}
