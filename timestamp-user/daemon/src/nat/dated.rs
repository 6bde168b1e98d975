//! An answer that the kernel gives no notice of a change to, and that may be costly to get.

use std::io;
use std::time::{Duration, Instant};

/// An answer is kept this many times as long as it took, so asking costs 1% of a core at most.
const THRIFT: u32 = 100;

/// No answer is kept longer.
const LONGEST: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Dated<T>(Option<(T, Instant)>);

impl<T: Clone> Dated<T> {
    pub(super) fn get(&mut self, ask: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let start = Instant::now();
        if let Some((answer, _)) = self.0.as_ref().filter(|(_, expiry)| start < *expiry) {
            return Ok(answer.clone());
        }
        let answer = ask()?;
        self.0 = Some((answer.clone(), Instant::now() + (start.elapsed() * THRIFT).min(LONGEST)));
        Ok(answer)
    }

    pub(super) fn forget(&mut self) {
        self.0 = None;
    }
}
