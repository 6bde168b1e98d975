//! Joins [`CarefulResume`] to what its connection has saved and measures.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quicstamp_estimate::{CarefulResume, Handover, Phase, Progress};

use crate::connection::hook::Hook;
use crate::connection::scope;
use crate::control::governor::{Congestion, Governor, Load};

#[derive(Clone, Debug)]
pub(crate) struct Resumer {
    logic: CarefulResume,
    /// Found with the first packet that goes through it.
    hook: Option<Arc<Hook>>,
    /// Since the last ACK.
    progress: Progress,
}

impl Resumer {
    pub(crate) fn new(now: Instant, initial_window: u64) -> Self {
        Self { logic: CarefulResume::new(initial_window), hook: None, progress: Progress::new(now) }
    }

    fn publish(&self) {
        if let Some(hook) = &self.hook
            && let Some(sharing) = &mut hook.state().sharing
        {
            sharing.follow(&self.logic);
        }
    }
}

impl Governor for Resumer {
    fn on_sent(&mut self, now: Instant, bytes: u64, last: u64) -> Option<Handover> {
        let sender = scope::sender(now, last, self.hook.is_none());
        if let Some((hook, _)) = sender.filter(|(hook, path)| hook.is_sharing && *path == 0) {
            hook.state().on_new_path(now);
            self.hook = Some(hook);
        }
        self.progress.sent += bytes;
        self.logic.on_sent(now, bytes).inspect(|_| self.publish())
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, smoothed_rtt: Duration) {
        self.logic.on_ack(sent, bytes);
        let progress = &mut self.progress;
        progress.acked += bytes;
        // The packets of an ACK come in ascending order.
        (progress.rtt, progress.smoothed_rtt) = (now.saturating_duration_since(sent), smoothed_rtt);
        progress.min_rtt = progress.min_rtt.min(progress.rtt);
    }

    fn on_end_acks(&mut self, now: Instant, load: Load) -> Option<Handover> {
        if self.progress.acked == 0 {
            return None;
        }
        let mut progress = std::mem::replace(&mut self.progress, Progress::new(now));
        (progress.now, self.progress.min_rtt) = (now, progress.min_rtt);
        (progress.window, progress.in_flight) = (load.window, load.in_flight);
        progress.app_limited = load.app_limited;
        progress.slow_start = load.slow_start_threshold.map(|threshold| load.window < threshold);

        let Some(hook) = &self.hook else {
            return self.logic.on_progress(&progress, || None);
        };
        hook.update(|state| {
            let sharing = state.sharing.as_mut()?;
            // As in RFC 9002, an ACK Delay counts only where it leaves a possible RTT.
            let adjusted = progress.rtt.checked_sub(state.extension.ack_delay());
            progress.rtt = adjusted.filter(|&rtt| rtt >= progress.min_rtt).unwrap_or(progress.rtt);
            sharing.on_progress(progress, &mut state.extension);
            let handover = self.logic.on_progress(&progress, || sharing.claim());
            sharing.follow(&self.logic);
            handover
        })
    }

    fn on_congestion(
        &mut self,
        _: Instant,
        Congestion { sent, persistent, lost }: Congestion,
        wrapped: u64,
    ) -> Option<Handover> {
        self.progress.lost += lost;
        let handover = self.logic.on_congestion(sent, persistent, wrapped);
        self.publish();
        handover
    }

    fn window(&self, wrapped: u64) -> u64 {
        self.logic.window(wrapped)
    }

    fn paces_by_window(&self) -> bool {
        self.logic.phase() == Phase::Unvalidated
    }
}
