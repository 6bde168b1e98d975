//! Runs one application on a plain stack and on the binding, and says where the binding does worse.
//!
//! The stacks, TLS and the binding are real. The clock, the sockets and the link are simulated, so a
//! seed is all that it takes to repeat a run.

mod case;
mod clock;
mod noq;
mod outcome;
mod quinn;
mod tls;
mod wire;

pub use case::{Case, Datagrams, Mix, Size, Stream};
pub use outcome::{Direction, Outcome};

/// One packet more or less changes which ones are lost. So a difference is weighed by so many runs.
const RERUNS: u64 = 9;

/// A QUIC stack.
#[derive(Clone, Copy, Debug)]
pub enum Stack {
    /// The crate quinn.
    Quinn,
    /// The crate noq.
    Noq,
}

impl Stack {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Quinn, Self::Noq];

    /// Runs `case` once. `luck` seeds what the case leaves to chance, such as which packets are lost.
    pub fn run(self, case: &Case, is_bound: bool, luck: u64) -> Outcome {
        match self {
            Self::Quinn => quinn::run(case, is_bound, luck),
            Self::Noq => noq::run(case, is_bound, luck),
        }
    }

    /// Runs `case` on both, and again while they differ.
    pub fn compare(self, case: &Case) -> Verdict {
        let (mut plain, mut bound) = (Vec::new(), Vec::new());
        let (mut worse, mut better) = (Vec::new(), Vec::new());
        for lucks in [0..1, 1..3, 3..RERUNS] {
            plain.extend(lucks.clone().map(|luck| self.run(case, false, luck)));
            bound.extend(lucks.map(|luck| self.run(case, true, luck)));
            worse = outcome::findings(case, &plain, &bound);
            better = outcome::findings(case, &bound, &plain);
            if worse.is_empty() && better.is_empty() {
                break;
            }
        }
        Verdict { outcome: bound.swap_remove(0), worse, is_better: !better.is_empty() }
    }
}

/// How the binding does on one case and one stack.
#[derive(Debug)]
pub struct Verdict {
    /// One of its runs.
    pub outcome: Outcome,
    /// Where most of its runs are worse than every plain one.
    pub worse: Vec<String>,
    /// The control: whether the same test finds the plain stack worse somewhere.
    pub is_better: bool,
}
