//! Senders and links beyond an upload on a steady link, on a virtual clock.

use quicstamp_sim::Control::{self, AckTimes, Cubic, Stamps};
use quicstamp_sim::{Sim, Source, expect, mbit, secs, steady};
use quicstamp_testbed::Path;

fn path(megabits: f64, rtt_ms: f64) -> Path {
    let mut path = steady(megabits);
    path.rtt = secs(rtt_ms / 1e3);
    path
}

/// The same path with other random losses and jitter each time.
fn seeded(path: &Path) -> impl Iterator<Item = Path> {
    (0..5).map(|seed| path.clone().with_seed(seed))
}

#[test]
fn video_keeps_its_rate_through_jitter_and_on_a_slow_link() {
    let cases = [(12.0, 40.0, 0.015, 0.76), (3.0, 40.0, 0.01, 0.7), (1.0, 100.0, 0.0, 0.7)];
    for (megabits, rtt_ms, jitter, used) in cases {
        for mut path in seeded(&path(megabits, rtt_ms)) {
            path.up.jitter = secs(jitter);
            let mut sim = Sim::new(path);
            sim.add(Stamps).source = Source::video().in_datagrams();
            expect(sim.measure(5.0, 30.0), used, 60.0);
        }
    }
}

#[test]
fn video_at_60_frames_a_second_keeps_its_rate_through_jitter() {
    for control in [Stamps, AckTimes] {
        for mut path in seeded(&path(12.0, 40.0)) {
            path.up.jitter = secs(0.01);
            let mut sim = Sim::new(path);
            let period = secs(1.0) / 60;
            sim.add(control).source = Source::encoder(period, move |_, rate| rate.bytes_in(period));
            expect(sim.measure(10.0, 30.0), 0.76, 60.0);
        }
    }
}

#[test]
fn the_target_rate_does_not_sink_to_that_of_audio_under_jitter() {
    for control in [Stamps, AckTimes] {
        for mut path in seeded(&path(12.0, 40.0)) {
            path.up.jitter = secs(0.01);
            let mut sim = Sim::new(path);
            sim.add(control).source = Source::encoder(secs(0.02), |_, _| 100);
            sim.run(30.0);
            let rate = sim.flows[0].target_rate(sim.instant());
            assert!(rate >= mbit(0.3), "{control:?}: {rate}");
        }
    }
}

#[test]
fn a_slide_after_small_frames_is_about_as_quick_as_on_cubic() {
    for mut path in seeded(&path(20.0, 40.0)) {
        path.up.jitter = secs(0.01);
        let [stamps, ack_times, cubic] = [Stamps, AckTimes, Cubic].map(|control| {
            let mut sim = Sim::new(path.clone());
            let size = |frame, _| if frame % 50 == 49 { 300_000 } else { 1400 };
            sim.add(control).source = Source::encoder(secs(0.1), size);
            sim.run(23.0);
            sim.flows[0].source.messages[199].delay().unwrap()
        });
        let most = cubic.mul_f64(1.25) + path.rtt;
        assert!(stamps.max(ack_times) <= most, "{stamps:?}, {ack_times:?} and {cubic:?}");
    }
}

#[test]
fn video_keeps_a_share_beside_cubic() {
    for control in [Stamps, AckTimes] {
        for queue in [60_000, 150_000, 450_000] {
            let mut sim = Sim::new(steady(12.0));
            sim.path.up.link.queue = queue;
            sim.add(control).source = Source::video().in_datagrams();
            sim.run(5.0);
            sim.add(Cubic);
            let usage = sim.measure(10.0, 60.0);
            assert!(usage.shares.iter().all(|&share| share >= 0.125), "{queue}: {usage:.3?}");
        }
    }
}

/// The seconds that 200 kB take on 50 Mbit/s, after 3 MB and then `polls` responses of 200 bytes.
fn fetch_after_polls(control: Control, polls: usize, jitter: f64) -> f64 {
    let mut responses = vec![(3_000_000, secs(1.0))];
    responses.extend(std::iter::repeat_n((200, secs(0.042)), polls));
    responses.push((200_000, secs(1.0)));
    let mut sim = Sim::new(steady(50.0));
    sim.path.up.jitter = secs(jitter);
    sim.add(control).source = Source::responses(responses);
    sim.run(15.0);
    sim.flows[0].source.messages[polls + 1].delay().unwrap().as_secs_f64()
}

#[test]
fn polls_cost_the_next_response_at_most_a_round_trip() {
    for control in [Stamps, AckTimes] {
        for (polls, jitter) in [(35, 0.0), (35, 0.0005), (35, 0.005), (200, 0.002)] {
            let [ours, cubic] = [control, Cubic].map(|it| fetch_after_polls(it, polls, jitter));
            assert!(ours <= cubic + 0.04, "{control:?} {polls} {jitter}: {ours} s and {cubic} s");
        }
    }
}

#[test]
fn two_peers_that_both_upload_each_get_half_of_their_link() {
    for control in [Stamps, AckTimes] {
        for (megabits, rtt_ms) in [(20.0, 40.0), (5.0, 40.0), (20.0, 10.0), (50.0, 100.0)] {
            let mut sim = Sim::new(path(megabits, rtt_ms));
            sim.path.down.link = sim.path.up.link.clone();
            sim.add_two_way(control);
            expect(sim.measure(5.0, 30.0), 0.5, 100.0);
            expect(sim.path.down.link.usage(secs(5.0)..secs(30.0)), 0.5, 100.0);
        }
    }
}

#[test]
fn losses_in_bursts_are_no_congestion() {
    for mut path in seeded(&path(12.0, 100.0)) {
        path.up.loss = 0.01;
        path.up.loss_run = 5.0;
        expect(Sim::with(path, Stamps).measure(5.0, 40.0), 0.85, 40.0);
    }
}

#[test]
fn short_outages_cost_little_more_than_their_time() {
    for first in [6.0, 6.5, 7.0, 7.5] {
        let mut path = path(12.0, 150.0);
        let starts = (0..5).map(|count| first + 12.0 * f64::from(count));
        path.outages = starts.map(|start| secs(start)..secs(start + 0.3)).collect();
        expect(Sim::with(path, Stamps).measure(5.0, 60.0), 0.8, 40.0);
    }
}

#[test]
fn the_burst_of_a_shaper_is_not_taken_for_its_rate() {
    for (megabits, rtt_ms) in [(12.0, 180.0), (12.0, 170.0), (12.0, 40.0), (30.0, 100.0)] {
        let mut path = path(megabits, rtt_ms);
        path.up.link.burst = 250_000;
        path.up.link.queue = mbit(megabits).bytes_in(secs(0.4));
        expect(Sim::with(path, Stamps).measure(5.0, 40.0), 0.9, 60.0);
    }
}

#[test]
fn flows_with_different_rtts_each_get_a_third() {
    for extra_rtts in [[0.0, 0.08], [0.08, 0.0]] {
        let mut sim = Sim::new(path(12.0, 20.0));
        sim.path.extra_rtts = extra_rtts.map(secs).into();
        sim.add(Stamps);
        sim.run(3.0);
        sim.add(Stamps);
        let usage = sim.measure(10.0, 60.0);
        assert!(usage.shares.iter().all(|&share| share >= 1.0 / 3.0), "{usage:.3?}");
    }
}
