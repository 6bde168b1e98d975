//! What a run comes to, and what counts as worse.

use std::time::Duration;

use crate::Case;

/// The binding may need so much more of anything. Stamps are bytes, and those are not free.
const MORE: f64 = 1.1;

/// One run. The client's direction comes first.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// What the application was told, or found wrong.
    pub errors: Vec<String>,
    /// By sender.
    pub directions: [Direction; 2],
}

/// What became of what one end sent.
#[derive(Clone, Debug, Default)]
pub struct Direction {
    /// On the wire.
    pub packets: u64,
    /// How many datagrams the application sent.
    pub datagrams: usize,
    /// Of each datagram that arrived.
    pub latencies: Vec<Duration>,
    /// From the first write on the stream to the last byte's arrival.
    pub stream_time: Duration,
    /// The packets that arrived and elicit an ACK, and the stamps that were sent for them.
    pub stamped: (u64, u64),
}

impl Direction {
    /// In milliseconds, of the datagrams that arrived.
    pub fn latency(&self, quantile: f64) -> f64 {
        let mut sorted = self.latencies.clone();
        sorted.sort_unstable();
        sorted.get((sorted.len() as f64 * quantile) as usize).copied().map_or(0.0, millis)
    }
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// A figure of which less is better, and by how much it may pass its share in a small run.
type Measure<'a> = (&'a str, &'a dyn Fn(&Direction) -> f64, f64);

/// Where the median of the `bound` runs is worse than the worst of the `plain` ones.
pub(crate) fn findings(case: &Case, plain: &[Outcome], bound: &[Outcome]) -> Vec<String> {
    let is_new = |error: &&String| plain.iter().all(|run| !run.errors.contains(error));
    let errors = bound.iter().flat_map(|run| &run.errors).filter(is_new);
    let mut findings = Vec::from_iter(errors.take(1).cloned());
    for (end, name) in ["up", "down"].into_iter().enumerate() {
        // A timer's grain, and a packet's time on the link.
        let moment = 1.0 + 1500.0 * 8e3 / case.rates[end].bps() as f64;
        let sent = plain[0].directions[end].datagrams as f64;
        let measures: [Measure<'_>; 5] = [
            ("packets", &|one| one.packets as f64, 6.0),
            ("datagrams lost", &|one| sent - one.latencies.len() as f64, 2.0 + sent / 100.0),
            ("ms of median latency", &|one| one.latency(0.5), moment),
            ("ms of p90 latency", &|one| one.latency(0.9), 2.0 * moment),
            ("ms for the stream", &|one| millis(one.stream_time), moment + millis(case.rtt)),
        ];
        for (measure, of, slack) in measures {
            let sorted = |runs: &[Outcome]| {
                let mut figures = Vec::from_iter(runs.iter().map(|run| of(&run.directions[end])));
                figures.sort_by(f64::total_cmp);
                figures
            };
            let (worst, median) = (sorted(plain)[plain.len() - 1], sorted(bound)[bound.len() / 2]);
            if median > worst * MORE + slack {
                findings.push(format!("{name}: {median:.0} {measure}, and {worst:.0} when plain"));
            }
        }
    }
    findings
}
