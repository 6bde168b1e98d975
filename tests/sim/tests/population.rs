//! The controller on drawn paths. `bench population` runs many more, on other seeds.

use quicstamp_sim::Control::{AckTimes, Cubic, Stamps};
use quicstamp_sim::population::Draw;
use quicstamp_sim::sender::Sender;

/// The first paths under 20 Mbit/s, which are quick to run.
fn draws(draw: fn(u64) -> Draw) -> Vec<Draw> {
    (0..).map(draw).filter(|draw| draw.megabits < 20.0).take(48).collect()
}

#[test]
fn most_narrow_paths_are_full_with_a_short_queue_and_none_starves() {
    let draws = draws(Draw::narrow);
    for (control, least, most) in [(Stamps, 41, 0), (AckTimes, 31, 1)] {
        let outcomes = draws.iter().map(|draw| (draw, Sender::Upload.run(draw, control)));
        let bad = Vec::from_iter(outcomes.filter(|(_, ours)| !ours.is_full_and_short()));
        let starved = bad.iter().filter(|(draw, ours)| {
            Sender::Upload.is_starved(ours, &Sender::Upload.run(draw, Cubic))
        });
        assert!(draws.len() - bad.len() >= least && starved.count() <= most, "{bad:.2?}");
    }
}

/// Each sender, with the least number of good paths with stamps, and the most starved on ACK times.
const WIDE: [(Sender, usize, usize); 4] = [
    (Sender::Upload, 41, 1),
    (Sender::Video, 41, 1),
    (Sender::Requests, 41, 1),
    (Sender::TwoWay, 32, 10),
];

#[test]
fn most_wide_paths_are_good_for_each_sender() {
    for (sender, least_good, most_starved) in WIDE {
        let (mut bad, mut starved) = (Vec::new(), Vec::new());
        let draws = draws(Draw::wide);
        for draw in &draws {
            let [stamps, acks, cubic] = [Stamps, AckTimes, Cubic].map(|it| sender.run(draw, it));
            if !sender.is_good(draw, &stamps, &cubic) {
                bad.push(format!("{stamps}; CUBIC {cubic}; {draw}"));
            }
            if sender.is_starved(&acks, &cubic) {
                starved.push(format!("{acks}; CUBIC {cubic}; {draw}"));
            }
        }
        assert!(draws.len() - bad.len() >= least_good, "{sender:?}: {bad:#?}");
        assert!(starved.len() <= most_starved, "{sender:?}: {starved:#?}");
    }
}
