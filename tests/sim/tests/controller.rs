//! The controller's window, on a virtual clock.

use quicstamp_estimate::Times;
use quicstamp_sim::Control::{self, AckTimes, Cubic, Stamps};
use quicstamp_sim::{INITIAL_WINDOW, Sim, Source, expect, mbit, secs, steady, usual};
use quicstamp_testbed::{Capacity, Delay, Link, Path};

/// One flow on 12 Mbit/s.
fn sim(control: Control, change: impl FnOnce(&mut Path)) -> Sim {
    let mut path = steady(12.0);
    change(&mut path);
    Sim::with(path, control)
}

fn times(sim: &Sim) -> Times {
    sim.flows[0].logic.as_ref().unwrap().outlook().times()
}

#[test]
fn steady_links_are_full_with_a_short_queue() {
    for (control, p95) in [(Stamps, 25.0), (AckTimes, 30.0)] {
        for megabits in [2.0, 12.0, 100.0] {
            expect(Sim::with(steady(megabits), control).measure(3.0, 30.0), 0.95, p95);
        }
    }
}

#[test]
fn short_and_long_paths() {
    for rtt in [0.001, 0.3] {
        expect(sim(Stamps, |path| path.rtt = secs(rtt)).measure(5.0, 40.0), 0.95, 30.0);
    }
}

#[test]
fn the_target_sets_the_queue() {
    for target in [5.0, 100.0] {
        let mut sim = Sim::new(steady(50.0));
        sim.path.up.link.queue = 2_000_000;
        sim.add_with(Stamps, secs(target / 1e3));
        let usage = sim.measure(3.0, 20.0);
        assert!(usage.p95 > secs(target / 2e3));
        expect(usage, 0.95, target * 1.25);
    }
}

#[test]
fn delayed_and_lost_acks_are_no_queue() {
    for (loss, used) in [(0.0, 0.95), (0.1, 0.93)] {
        let late =
            |path: &mut Path| (path.down.delay, path.down.loss) = (Delay::sawtooth(0.2), loss);
        expect(sim(Stamps, late).measure(3.0, 30.0), used, 30.0);
        assert!(sim(AckTimes, late).measure(3.0, 30.0).used > 0.7, "ACK times starve it");
    }
}

#[test]
fn a_download_that_fills_the_way_back_is_no_queue() {
    let mut sim = Sim::with(steady(3.0), Stamps);
    sim.path.down.link = Link::new(Capacity::steady(mbit(20.0)), 450_000);
    sim.add(Cubic).is_up = false;
    expect(sim.measure(3.0, 40.0), 0.9, 65.0);
}

#[test]
fn jitter_losses_by_chance_and_reordering() {
    for control in [Stamps, AckTimes] {
        expect(sim(control, |path| path.up.jitter = secs(0.015)).measure(3.0, 30.0), 0.85, 60.0);
        expect(sim(control, |path| path.up.loss = 0.01).measure(3.0, 30.0), 0.85, 30.0);
        let mut sim = sim(control, |path| path.up.reordering = (0.01, secs(0.01)));
        expect(sim.measure(3.0, 30.0), 0.85, 30.0);
    }
}

#[test]
fn cellular_links() {
    for (seed, megabits) in [(1, 5.0), (2, 10.0), (3, 20.0)] {
        let path = usual(Capacity::cellular(mbit(megabits), seed));
        expect(Sim::with(path, Stamps).measure(3.0, 120.0), 0.88, 65.0);
    }
}

/// The seconds until 4 MB are acknowledged on a path of 120 ms, and the packets lost.
fn first_upload(control: Control, change: fn(&mut Link)) -> (f64, usize) {
    let mut sim =
        Sim::new(Path::new(Link::new(Capacity::steady(mbit(100.0)), 1_500_000), secs(0.12)));
    change(&mut sim.path.up.link);
    // The handshake.
    sim.run(0.12);
    sim.add(control).source = Source::upload(4_000_000);
    let lost = sim.measure(0.0, 10.0).dropped;
    (sim.flows[0].source.messages[0].delay().unwrap().as_secs_f64() + 0.06, lost)
}

#[test]
fn a_first_upload_jumps() {
    let [(time, lost), (cubic, _)] = [Stamps, Cubic].map(|control| first_upload(control, |_| ()));
    assert!(time * 1.4 <= cubic && lost == 0, "{time} s and {cubic} s, {lost} lost");
}

#[test]
fn a_jump_into_less_than_it_seemed_costs_little() {
    let changes: [fn(&mut Link); 2] = [
        |link| (link.capacity, link.burst) = (Capacity::steady(mbit(10.0)), 250_000),
        |link| link.other_traffic = mbit(80.0),
    ];
    for change in changes {
        let [ours, cubic] = [Stamps, Cubic].map(|control| first_upload(control, change));
        assert!(ours.0 <= cubic.0 * 1.1 && ours.1 <= cubic.1, "{ours:?} and {cubic:?}");
    }
}

#[test]
fn its_own_flows_share_a_short_queue_whenever_they_come() {
    let mut random = fastrand::Rng::with_seed(1);
    let cases =
        [(4.0, 100.0, Stamps), (12.0, 60.0, Stamps), (50.0, 60.0, Stamps), (12.0, 60.0, AckTimes)];
    for (megabits, p95, control) in cases.repeat(3) {
        let mut sim = Sim::new(steady(megabits));
        for _ in 0..5 {
            sim.run(sim.now.as_secs_f64() + 4.0 * random.f64());
            sim.add(control);
        }
        let usage = sim.measure(20.0, 80.0);
        assert!(usage.fairness() >= 0.9, "{usage:.3?}");
        expect(usage, 0.9, p95);
    }
}

#[test]
fn it_competes_with_cubic_for_as_long_as_that_stays() {
    for (cubic, end) in [(1, 60.0), (1, 63.0), (0, 60.0), (0, 64.0)] {
        let mut sim = Sim::new(steady(12.0));
        for index in 0..2 {
            sim.add(if index == cubic { Cubic } else { Stamps });
            sim.run(10.0);
        }
        let usage = sim.measure(15.0, end);
        assert!(usage.shares.iter().all(|&share| share >= 0.25), "{usage:.3?}");
        sim.flows.remove(cubic);
        expect(sim.measure(end + 10.0, end + 30.0), 0.95, 25.0);
    }
}

#[test]
fn it_leaves_cubic_its_share_of_a_short_buffer() {
    for queue in [6000, 15_000, 30_000] {
        let mut sim = sim(Stamps, |path| path.up.link.queue = queue);
        sim.run(5.0);
        sim.add(Cubic);
        let usage = sim.measure(8.0, 55.0);
        assert!(usage.shares[1] >= 0.25, "{queue}: {usage:.3?}");
    }
}

#[test]
fn it_backs_off_for_a_full_buffer_a_policer_and_marks() {
    for control in [Stamps, AckTimes] {
        for limits in [(15_000, 0), (0, 100_000)] {
            let mut sim = sim(control, |path| (path.up.link.queue, path.up.link.burst) = limits);
            let usage = sim.measure(3.0, 30.0);
            assert!(usage.loss < 0.02 && usage.dropped > 0, "{usage:.3?}");
            expect(usage, 0.8, 10.0);
        }
        let mut sim = sim(control, |_| ());
        sim.marking = secs(0.005);
        expect(sim.measure(3.0, 30.0), 0.75, 10.0);
    }
}

fn stamps_that_stop() -> Sim {
    let mut sim = sim(Stamps, |_| ());
    sim.flows[0].stamps = |sent, arrived| (!(5.0..15.0).contains(&sent)).then_some(arrived);
    sim
}

#[test]
fn acks_stand_in_while_stamps_stop() {
    let mut sim = stamps_that_stop();
    for (end, wanted) in [(5.0, Times::Stamps), (15.0, Times::Acks), (25.0, Times::Stamps)] {
        expect(sim.measure(sim.now.as_secs_f64().max(2.0), end), 0.95, 25.0);
        assert_eq!(times(&sim), wanted);
    }
}

#[test]
fn or_else_the_wrapped_controller_does() {
    let mut sim = stamps_that_stop();
    sim.flows[0].logic.as_mut().unwrap().forgo_ack_times();
    for step in 600..1500 {
        sim.run(f64::from(step) / 100.0);
        let flow = &sim.flows[0];
        assert_eq!((flow.window(), times(&sim)), (flow.wrapped_window(), Times::Neither));
    }
    assert!(sim.measure(6.0, 15.0).p95 > secs(0.2));
    expect(sim.measure(30.0, 40.0), 0.95, 25.0);
}

#[test]
fn any_share_of_the_stamps_will_do() {
    for missing in [0.5, 0.9, 0.99, 0.997] {
        let mut sim = sim(Stamps, |_| ());
        sim.flows[0].missing = missing;
        expect(sim.measure(3.0, 30.0), 0.9, 30.0);
    }
}

#[test]
fn drift_and_an_idle_spell() {
    let clocks: [quicstamp_sim::Stamps; 2] = [|_, at| Some(at * 1.0001), |_, at| Some(at * 0.9999)];
    for stamps in clocks {
        let mut sim = Sim::with(steady(5.0), Stamps);
        sim.flows[0].stamps = stamps;
        expect(sim.measure(3.0, 300.0), 0.95, 25.0);
        sim.flows[0].switch_to(Source::upload(0));
        sim.run(1000.0);
        sim.flows[0].switch_to(Source::endless());
        expect(sim.measure(1000.5, 1010.0), 0.95, 25.0);
    }
}

#[test]
fn a_route_that_gets_longer_and_shorter() {
    for growth in [0.015, 0.04, 0.15] {
        let route = Delay::new(move |time| if (10.0..40.0).contains(&time) { growth } else { 0.0 });
        let mut sim = sim(Stamps, |path| (path.up.delay, path.down.delay) = (route.clone(), route));
        expect(sim.measure(20.0, 40.0), 0.95, 30.0);
        expect(sim.measure(43.0, 60.0), 0.95, 25.0);
    }
}

#[test]
fn a_route_that_keeps_changing() {
    for seed in 0..5 {
        let mut random = fastrand::Rng::with_seed(seed);
        let routes = [(); 12].map(|()| 0.05 * random.f64());
        let route = Delay::new(move |time| routes[(time / 5.0) as usize % routes.len()]);
        expect(sim(Stamps, |path| path.up.delay = route).measure(3.0, 60.0), 0.88, 50.0);
    }
}

#[test]
fn a_liar_gains_one_jump_and_little_loss() {
    let lies: [quicstamp_sim::Stamps; 7] = [
        |sent, _| Some(sent),
        |_, arrived| Some(arrived / 100.0),
        |_, _| Some(0.0),
        |sent, arrived| Some(if (sent * 3.0).fract() < 0.5 { sent } else { arrived + 1e9 }),
        // A deep buffer, again and again, that is never full when a packet is lost.
        |sent, _| Some(if (sent * 5.0).fract() < 0.05 { sent + 0.3 } else { sent }),
        // A pipe that keeps growing.
        |sent, _| Some(sent * 0.7),
        |sent, _| Some(sent - (sent / 2.0).fract()),
    ];
    for (index, lie) in lies.into_iter().enumerate() {
        for limits in [(450_000, 0), (15_000, 0), (0, 100_000)] {
            let mut sim = sim(Stamps, |path| (path.up.link.queue, path.up.link.burst) = limits);
            sim.flows[0].stamps = lie;
            for step in 0..3000 {
                sim.run(f64::from(step) / 100.0);
                assert!(sim.flows[0].window() <= sim.flows[0].wrapped_window());
            }
            let jumps = Vec::from_iter(sim.flows[0].jumps.iter().filter(|&&jump| jump > 0));
            assert!(jumps.len() <= 1 && jumps.iter().all(|&&jump| jump < 32 * INITIAL_WINDOW));
            let usage = sim.measure(3.0, 30.0);
            assert!(usage.loss < 0.05, "{index} {limits:?} {usage:.3?}");
        }
    }
}

#[test]
fn a_link_that_narrows_at_any_moment_is_no_rival() {
    for step in 0..40 {
        let time = secs(5.5 + f64::from(step) * 0.025);
        let path = usual(Capacity::steady(mbit(20.0)).then(time, mbit(3.0)));
        expect(Sim::with(path, Stamps).measure(8.0, 14.0), 0.95, 30.0);
    }
}

#[test]
fn small_packets_that_never_waited_bring_no_jump() {
    let mut sim = Sim::with(steady(1.0), Stamps);
    sim.flows[0].source = Source::encoder(secs(0.02), |_, _| 80);
    sim.run(5.0);
    sim.flows[0].switch_to(Source::endless());
    expect(sim.measure(5.0, 15.0), 0.85, 100.0);
}

#[test]
fn one_stamp_from_the_future_is_forgotten() {
    let mut sim = sim(Stamps, |_| ());
    sim.flows[0].stamps =
        |sent, arrived| Some(if (5.0..5.02).contains(&sent) { arrived + 1e3 } else { arrived });
    expect(sim.measure(8.0, 20.0), 0.95, 30.0);
}

#[test]
fn a_very_slow_link_is_measured_between_drains() {
    for control in [Stamps, AckTimes] {
        let path = Path::new(Link::new(Capacity::steady(mbit(0.064)), 30_000), secs(0.04));
        // A packet takes 180 ms.
        expect(Sim::with(path, control).measure(30.0, 90.0), 0.95, 1200.0);
    }
}

#[test]
fn a_link_that_delivers_ten_times_a_second_is_not_given_up() {
    for control in [Stamps, AckTimes] {
        let mut path = Path::new(Link::new(Capacity::steady(mbit(30.0)), 450_000), secs(0.02));
        path.up.delay = Delay::new(|time| 0.1 - time % 0.1);
        path.down.delay = Delay::new(|time| 0.1 - (time + 0.1 / 3.0) % 0.1);
        expect(Sim::with(path, control).measure(5.0, 20.0), 0.5, 60.0);
    }
}
