//! The rate for an encoder, and how late its frames are, on a virtual clock.

use std::time::Duration;

use quicstamp_sim::Control::{self, AckTimes, Stamps};
use quicstamp_sim::{PACKET, Sim, Source, mbit, secs, steady, usual};
use quicstamp_testbed::{Capacity, Path};

fn video(path: Path, control: Control) -> Sim {
    let mut sim = Sim::new(path);
    sim.add(control).source = Source::video();
    sim
}

/// The delay that `percent` of the frames from `start` to `end` stay within, in ms.
fn delay(sim: &mut Sim, (start, end): (f64, f64), percent: usize) -> u128 {
    sim.run(end + 5.0);
    let frames = sim.flows[0].source.messages.iter();
    let frames = frames.filter(|frame| (secs(start)..secs(end)).contains(&frame.made));
    let mut delays = Vec::from_iter(frames.map(|frame| frame.delay().unwrap_or(Duration::MAX)));
    delays.sort();
    delays[(delays.len() - 1) * percent / 100].as_millis()
}

fn rate(sim: &Sim) -> quicstamp_proto::Rate {
    sim.flows[0].target_rate(sim.instant())
}

#[test]
fn it_starts_fast_and_loses_little_behind_a_policer() {
    let mut sim = video(steady(12.0), Stamps);
    sim.run(0.7);
    assert!(rate(&sim) >= mbit(5.0));

    // A start that takes three seconds loses 370 to 530 packets here.
    for (megabits, burst) in [(2.0, 50_000), (2.0, 250_000), (4.0, 100_000), (4.0, 1_000_000)] {
        let mut path = steady(megabits);
        (path.up.link.queue, path.up.link.burst) = (0, burst);
        let usage = video(path, Stamps).measure(0.0, 20.0);
        assert!(usage.dropped <= 370 && usage.used > 0.9, "{usage:.3?}");
    }
}

#[test]
fn a_viewer_gets_a_rate_below_its_link_with_or_without_stamps() {
    for control in [Stamps, AckTimes] {
        for megabits in [0.5, 1.5, 4.0, 25.0] {
            let mut sim = video(steady(megabits), control);
            let delay = delay(&mut sim, (0.0, 20.0), 50);
            let mut rates =
                Vec::from_iter(sim.flows[0].source.messages.iter().map(|frame| frame.rate));
            rates.sort();
            let rate = rates[rates.len() / 2];
            let is_near = (mbit(megabits * 0.6)..mbit(megabits)).contains(&rate);
            assert!(delay <= 100 && is_near, "{control:?} {megabits}: {delay} ms, {rate}");
        }
    }
}

#[test]
fn video_follows_steps_of_the_link() {
    let steps = Capacity::steady(mbit(20.0)).then(secs(30.0), mbit(5.0));
    let mut sim = video(usual(steps.then(secs(60.0), mbit(20.0))), Stamps);
    sim.run(33.0);
    assert!(sim.flows[0].source.backlog() < 50_000);
    for (start, end, used) in [(62.5, 63.0, 0.8), (3.0, 90.0, 0.85)] {
        let usage = sim.measure(start, end);
        assert!(usage.used >= used && usage.p95 <= secs(0.03), "{usage:.3?}");
    }
}

#[test]
fn frames_are_timely_on_cellular_links() {
    for (seed, megabits) in [(1, 5.0), (2, 10.0), (3, 20.0)] {
        let mut sim = video(usual(Capacity::cellular(mbit(megabits), seed)), Stamps);
        let (used, delay) = (sim.measure(3.0, 120.0).used, delay(&mut sim, (3.0, 120.0), 95));
        assert!(used >= 0.75 && delay <= 115, "{used} {delay}");
    }
}

#[test]
fn frames_are_timely_again_a_second_after_a_stall() {
    let mut random = fastrand::Rng::with_seed(1);
    for control in [Stamps, AckTimes].repeat(5) {
        let (rate, start) = (mbit(2.0 + 20.0 * random.f64()), 8.0 + 2.0 * random.f64());
        let link =
            Capacity::steady(rate).then(secs(start), mbit(0.0)).then(secs(start + 1.0), rate);
        let mut sim = video(usual(link), control);
        let delay = delay(&mut sim, (start + 2.0, start + 6.0), 100);
        assert!(delay < 100, "{control:?} {rate} {start}: {delay} ms");
        let usage = sim.measure(start + 4.0, start + 6.0);
        assert!(usage.used > 0.7, "{control:?} {rate} {start}: {usage:.2?}");
    }
}

#[test]
fn a_pause_does_not_lower_the_rate() {
    let mut sim = video(steady(12.0), Stamps);
    sim.run(5.0);
    let before = rate(&sim);
    sim.flows[0].switch_to(Source::upload(0));
    sim.run(15.0);
    assert!(rate(&sim).bps() >= before.bps() * 9 / 10, "{before} and {}", rate(&sim));
}

#[test]
fn a_key_frame_does_not_raise_the_rate() {
    let (mut sim, period) = (Sim::new(steady(50.0)), secs(1.0) / 30);
    let size = move |frame, _| mbit(2.0).bytes_in(period) * if frame == 150 { 20 } else { 1 };
    sim.add(Stamps).source = Source::encoder(period, size);
    sim.run(4.9);
    let before = rate(&sim);
    assert!((mbit(2.5)..mbit(4.5)).contains(&before), "{before}");
    for step in 4900..8000 {
        sim.run(f64::from(step) / 1e3);
        assert!(rate(&sim).bps() <= before.bps() * 11 / 10);
    }
}

#[test]
fn a_sender_of_lone_packets_is_offered_more() {
    let mut sim = Sim::new(usual(Capacity::steady(mbit(0.4)).then(secs(10.0), mbit(5.0))));
    let (tick, payload, mut owed) = (secs(0.0005), PACKET - 32, 0);
    sim.add(Stamps).source = Source::encoder(tick, move |_, rate| {
        owed += rate.bytes_in(tick);
        let whole = owed / payload * payload;
        owed -= whole;
        whole
    });
    sim.run(10.0);
    assert!(rate(&sim) < mbit(0.45), "{}", rate(&sim));
    let usage = sim.measure(20.0, 30.0);
    assert!(usage.used >= 0.8 && usage.p95 <= secs(0.025), "{usage:.3?}");
}

#[test]
fn video_keeps_a_rate_beside_an_upload() {
    for control in [Stamps, AckTimes] {
        let mut sim = video(steady(12.0), control);
        sim.run(5.0);
        sim.add(Stamps);
        let usage = sim.measure(15.0, 40.0);
        assert!(usage.shares[0] > 0.05, "{usage:.3?}");
        assert!(delay(&mut sim, (15.0, 40.0), 95) <= 110);
    }
}
