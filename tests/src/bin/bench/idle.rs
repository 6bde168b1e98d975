//! The queueing delay that a feed shows where there is no queue.

use crate::contender::Contender;
use crate::contender::Tree::{Released, This};
use crate::spread::Rounds;

pub(crate) fn run() {
    let mut contenders =
        [This, Released].map(|tree| Contender::start(tree, tree, "native server client idle"));
    let runs = Vec::from_iter((0..11).map(|_| contenders.each_mut().map(Contender::queueing)));
    println!("Queueing delay in the feed of an idle link, beside the release");
    for (figure, name) in ["median", "p99"].into_iter().enumerate() {
        let rounds = Rounds(runs.iter().map(|run| run.map(|one| one[figure])).collect());
        let (ours, released) = (rounds.median(0), rounds.median(1));
        println!("    {name} {} times: {ours:.0} µs and {released:.0} µs", rounds.ratio(0, 1));
    }
}
