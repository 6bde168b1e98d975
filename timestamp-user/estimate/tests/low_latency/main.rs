//! The controller on a virtual clock.

mod cubic;
mod sim;

use quicstamp_testbed::{Capacity, Usage};

use self::sim::{INITIAL_WINDOW, Sim, mbit, secs, video};

#[track_caller]
fn expect(usage: Usage, used: f64, p95_ms: f64) {
    println!("{usage:.3?}");
    assert!(usage.used >= used && usage.p95 <= secs(p95_ms / 1e3), "{usage:.3?}");
}

fn with_one_flow(mut sim: Sim) -> Sim {
    sim.add();
    sim
}

fn with_video(mut sim: Sim, weight: fn(u64) -> f64) -> Sim {
    let flow = sim.add();
    (flow.backlog, flow.source) = (0, video(weight));
    sim
}

fn sawtooth(time: f64) -> f64 {
    0.02 + 0.2 * (time / 3.0).fract()
}

#[test]
fn steady_links_are_full_with_a_short_queue() {
    for megabits in [2.0, 12.0, 100.0] {
        expect(with_one_flow(Sim::steady(megabits)).measure(3.0, 30.0), 0.95, 25.0);
    }
}

#[test]
fn short_and_long_paths() {
    let delays: [fn(f64) -> f64; 2] = [|_| 0.0005, |_| 0.15];
    for delay in delays {
        let mut sim = Sim::steady(12.0);
        (sim.forward, sim.back) = (delay, delay);
        expect(with_one_flow(sim).measure(5.0, 40.0), 0.95, 30.0);
    }
}

#[test]
fn the_target_sets_the_queue() {
    for target in [5.0, 100.0] {
        let mut sim = Sim::steady(50.0);
        sim.link.queue = 2_000_000;
        sim.add_with(secs(target / 1e3));
        let usage = sim.measure(3.0, 20.0);
        assert!(usage.p95 > secs(target / 2e3));
        expect(usage, 0.95, target * 1.25);
    }
}

#[test]
fn delayed_and_lost_acks_are_no_queue() {
    for (ack_loss, used) in [(0.0, 0.95), (0.1, 0.93)] {
        let mut sim = Sim::steady(12.0);
        (sim.back, sim.ack_loss) = (sawtooth, ack_loss);
        expect(with_one_flow(sim).measure(3.0, 30.0), used, 30.0);
    }
}

#[test]
fn cellular_links() {
    for (seed, megabits) in [(1, 5.0), (2, 10.0), (3, 20.0)] {
        let sim = Sim::new(Capacity::cellular(mbit(megabits), seed));
        expect(with_one_flow(sim).measure(3.0, 120.0), 0.88, 65.0);
    }
}

#[test]
fn video_follows_steps_of_the_link() {
    let steps = Capacity::steady(mbit(20.0)).then(secs(30.0), mbit(5.0));
    let mut sim = with_video(Sim::new(steps.then(secs(60.0), mbit(20.0))), |_| 1.0);
    sim.measure(0.0, 33.0);
    assert!(sim.flows[0].backlog < 50_000, "{} bytes wait", sim.flows[0].backlog);
    expect(sim.measure(62.5, 63.0), 0.8, 30.0);
    expect(sim.measure(3.0, 90.0), 0.85, 30.0);
}

#[test]
fn a_key_frame_does_not_raise_the_target_rate() {
    let mut sim = Sim::steady(50.0);
    let flow = sim.add();
    let mut frames = video(|frame| if frame == 150 { 20.0 } else { 1.0 });
    (flow.backlog, flow.source) = (0, Box::new(move |now, _| frames(now, mbit(2.0))));
    sim.measure(0.0, 4.9);
    let before = sim.flows[0].logic.target_rate();
    assert!((mbit(2.5)..mbit(4.5)).contains(&before), "{before}");
    while sim.now < 8.0 {
        sim.tick();
        assert!(sim.flows[0].logic.target_rate().bps() <= before.bps() * 11 / 10);
    }
}

/// The seconds until 4 MB are acknowledged on a path of 120 ms, and the packets lost.
fn first_upload(has_stamps: bool, change: fn(&mut Sim)) -> (f64, usize) {
    let mut sim = Sim::steady(100.0);
    (sim.forward, sim.back, sim.link.queue) = (|_| 0.06, |_| 0.06, 1_500_000);
    change(&mut sim);
    // The handshake.
    sim.measure(0.0, 0.12);
    (if has_stamps { sim.add() } else { sim.add_cubic() }).backlog = 4_000_000;
    while sim.flows[0].acked < 4_000_000 {
        sim.tick();
    }
    let outcome = (sim.now, sim.measure(0.0, sim.now).dropped);
    println!("{outcome:?}");
    outcome
}

#[test]
fn a_first_upload_jumps() {
    let [(time, lost), (cubic, _)] = [true, false].map(|stamps| first_upload(stamps, |_| ()));
    assert!(time * 1.4 <= cubic && lost == 0, "{time} s and {cubic} s, {lost} lost");
}

#[test]
fn a_jump_into_less_than_it_seemed_costs_little() {
    let changes: [fn(&mut Sim); 2] = [
        |sim| (sim.link.capacity, sim.link.burst) = (Capacity::steady(mbit(10.0)), 250_000),
        |sim| sim.link.other_traffic = mbit(80.0),
    ];
    for change in changes {
        let [ours, cubic] = [true, false].map(|stamps| first_upload(stamps, change));
        assert!(ours.0 <= cubic.0 * 1.1 && ours.1 <= cubic.1, "{ours:?} and {cubic:?}");
    }
}

#[test]
fn flows_that_come_late_get_their_share() {
    for (megabits, clock_error) in
        [(12.0, 0.0), (50.0, 0.0), (12.0, 0.02), (12.0, 0.7), (50.0, 0.7)]
    {
        let mut sim = Sim::steady(megabits);
        sim.clock_error = clock_error;
        for start in [0.0, 20.0, 40.0] {
            sim.measure(0.0, start);
            sim.add();
        }
        let usage = sim.measure(45.0, 200.0);
        assert!(usage.fairness() >= 0.9, "{usage:.3?}");
        // Flows that do not drain together never see the floor again.
        expect(usage, 0.9, if clock_error < 0.1 { 40.0 } else { 120.0 });
    }
}

#[test]
fn it_competes_with_cubic_for_as_long_as_that_stays() {
    for (cubic, end) in [(1, 60.0), (1, 63.0), (0, 60.0), (0, 64.0)] {
        let mut sim = Sim::steady(12.0);
        for index in 0..2 {
            _ = if index == cubic { sim.add_cubic() } else { sim.add() };
            sim.measure(0.0, 10.0);
        }
        let usage = sim.measure(15.0, end);
        println!("{usage:.3?}");
        assert!(usage.shares.iter().all(|&share| share >= 0.25), "{usage:.3?}");
        sim.flows.remove(cubic);
        expect(sim.measure(end + 10.0, end + 30.0), 0.95, 25.0);
    }
}

#[test]
fn it_backs_off_on_loss_and_on_marks() {
    let mut sim = Sim::steady(12.0);
    sim.link.queue = 15_000;
    let usage = with_one_flow(sim).measure(3.0, 30.0);
    assert!(usage.loss < 0.02 && usage.dropped > 0, "{usage:.3?}");
    expect(usage, 0.8, 10.0);

    let mut sim = Sim::steady(12.0);
    sim.marking = 0.005;
    expect(with_one_flow(sim).measure(3.0, 30.0), 0.75, 10.0);
}

#[test]
fn without_stamps_the_window_is_the_wrapped_one() {
    let mut sim = Sim::steady(12.0);
    sim.add().stamps = |sent, arrived| (!(5.0..15.0).contains(&sent)).then_some(arrived);
    sim.measure(0.0, 6.0);
    while sim.now < 15.0 {
        sim.tick();
        assert_eq!(sim.flows[0].window(), sim.flows[0].wrapped_window());
    }
    assert!(sim.measure(6.0, 15.0).p95 > secs(0.2));
    expect(sim.measure(30.0, 40.0), 0.95, 25.0);
}

#[test]
fn drift_and_an_idle_spell() {
    let clocks: [sim::Stamps; 2] = [|_, at| Some(at * 1.0001), |_, at| Some(at * 0.9999)];
    for stamps in clocks {
        let mut sim = Sim::steady(5.0);
        sim.add().stamps = stamps;
        expect(sim.measure(3.0, 300.0), 0.95, 25.0);
        sim.flows[0].backlog = 0;
        sim.measure(0.0, 301.0);
        (sim.now, sim.flows[0].backlog) = (1000.0, 1 << 60);
        expect(sim.measure(1000.5, 1010.0), 0.95, 25.0);
    }
}

#[test]
fn a_route_that_gets_longer_and_shorter() {
    let routes: [fn(f64) -> f64; 3] = [
        |time| if (10.0..40.0).contains(&time) { 0.035 } else { 0.02 },
        |time| if (10.0..40.0).contains(&time) { 0.06 } else { 0.02 },
        |time| if (10.0..40.0).contains(&time) { 0.17 } else { 0.02 },
    ];
    for route in routes {
        let mut sim = Sim::steady(12.0);
        (sim.forward, sim.back) = (route, route);
        let mut sim = with_one_flow(sim);
        expect(sim.measure(20.0, 40.0), 0.95, 30.0);
        expect(sim.measure(43.0, 60.0), 0.95, 25.0);
    }
}

#[test]
fn a_liar_gains_one_jump() {
    let lies: [sim::Stamps; 4] = [
        |sent, _| Some(sent),
        |_, arrived| Some(arrived / 100.0),
        |_, _| Some(0.0),
        |sent, arrived| Some(if (sent * 3.0).fract() < 0.5 { sent } else { arrived + 1e9 }),
    ];
    for lie in lies {
        let mut sim = Sim::steady(12.0);
        sim.add().stamps = lie;
        while sim.now < 30.0 {
            sim.tick();
            assert!(sim.flows[0].window() <= sim.flows[0].wrapped_window());
        }
        let jumps = &sim.flows[0].jumps;
        assert!(jumps.len() <= 1 && jumps.iter().all(|&jump| jump < 32 * INITIAL_WINDOW));
        assert!(sim.measure(3.0, 30.0).loss < 0.02);
    }
}

#[test]
fn a_link_that_narrows_at_any_moment_is_no_rival() {
    for step in 0..40 {
        let time = secs(5.5 + f64::from(step) * 0.025);
        let sim = Sim::new(Capacity::steady(mbit(20.0)).then(time, mbit(3.0)));
        expect(with_one_flow(sim).measure(8.0, 14.0), 0.95, 30.0);
    }
}

#[test]
fn a_sender_of_lone_packets_is_offered_more() {
    let mut sim = Sim::new(Capacity::steady(mbit(0.4)).then(secs(10.0), mbit(5.0)));
    let (flow, mut owed) = (sim.add(), 0.0);
    flow.backlog = 0;
    flow.source = Box::new(move |_, rate| {
        owed += rate.bps() as f64 / 8.0 * sim::TICK / sim::PACKET as f64;
        let packets = owed as u64;
        owed = owed.fract();
        packets * sim::PACKET
    });
    sim.measure(0.0, 10.0);
    assert!(sim.flows[0].logic.target_rate() < mbit(0.45));
    expect(sim.measure(20.0, 30.0), 0.8, 25.0);
}
